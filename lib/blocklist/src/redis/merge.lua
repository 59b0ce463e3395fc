-- Compares and sets entries of one shard, and advances its checkpoint once all the records of a merge are in.
--
-- KEYS[1]  the shard's hash
-- ARGV[1]  the plan, [journal, lanes, steps], or '' to leave the checkpoint alone
-- ARGV[2]  the name of this merge's receipt, or '' in a sweep
-- ARGV[3]  how many calls this merge has made on the shard before
-- ARGV[4]  '1' if no more records follow
-- ARGV[5]  what the caller believes the checkpoint to be, or ''
-- ARGV[6]  what the plan makes of that. If the belief is right, this saves most of the script's time
-- ARGV[7+] for each entry: its name, its expected value, its new value; '' is no entry
--
-- Answers LOST or UNREADABLE, having written nothing; the checkpoint, if it wrote that; OK, if it set all entries;
-- or for each entry 1 if it was set, and else its value.
--
-- A receipt counts the calls of a merge that needs several. A rollback that takes the records of an earlier call
-- takes its count too, which the checkpoint alone would not show.

local hash, plan, receipt, calls = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3])
local format, type, pairs = string.format, type, pairs

-- Lua's numbers are exact up to 2^53.
local function is_whole(number)
  return type(number) == 'number' and number % 1 == 0 and number <= 2 ^ 53 and number >= -2 ^ 53
end

local function is_mark(mark)
  if type(mark) ~= 'table' or not is_whole(mark[1]) or not is_whole(mark[2]) or #mark > 3 then return false end
  if mark[3] == nil then return true end
  if type(mark[3]) ~= 'table' then return false end
  for issuer, since in pairs(mark[3]) do
    if type(issuer) ~= 'string' or #issuer ~= 28 or issuer:find('%X') or not is_whole(since) then return false end
  end
  return true
end

local function decode(text)
  local ok, it = pcall(cjson.decode, text)
  if not ok or type(it) ~= 'table' or it.v ~= 1 then return nil end
  if type(it.journal) ~= 'string' or not is_whole(it.as_of) or type(it.lanes) ~= 'table' then return nil end
  for lane, mark in pairs(it.lanes) do
    if type(lane) ~= 'string' or not lane:find('^%l%d+$') or not is_mark(mark) then return nil end
  end
  return it
end

-- cjson cannot tell an empty map from an empty list, so a note has neither.
local function encode_note(note)
  if type(note) ~= 'table' or next(note) == nil then return '' end
  return ',"note":' .. cjson.encode(note)
end

-- By hand, since cjson rounds numbers to 14 digits.
local function encode(checkpoint)
  local marks = {}
  for lane, mark in pairs(checkpoint.lanes) do
    if mark[3] then
      local waiting = {}
      for issuer, since in pairs(mark[3]) do waiting[#waiting + 1] = format('"%s":%d', issuer, since) end
      marks[#marks + 1] = format('"%s":[%d,%d,{%s}]', lane, mark[1], mark[2], table.concat(waiting, ','))
    else
      marks[#marks + 1] = format('"%s":[%d,%d]', lane, mark[1], mark[2])
    end
  end
  local journal, lanes, note = cjson.encode(checkpoint.journal), table.concat(marks, ','), encode_note(checkpoint.note)
  return format('{"v":1,"journal":%s,"as_of":%d,"lanes":{%s}%s}', journal, checkpoint.as_of, lanes, note)
end

-- The twin of Checkpoint::advanced. A step is [lane, from, to, progress, as_of, waiting],
-- or [lane, from, to, 'noted', note].
local function advanced(checkpoint, journal, lanes, steps)
  if not checkpoint or checkpoint.journal ~= journal then checkpoint = { journal = journal, as_of = 0, lanes = {} } end
  local marks = checkpoint.lanes
  for i = 1, #lanes do
    marks[lanes[i]] = marks[lanes[i]] or { 0, checkpoint.as_of }
  end
  local note
  for i = 1, #steps do
    local lane, from, to, progress, as_of, waiting = unpack(steps[i])
    local mark = marks[lane] or { 0, checkpoint.as_of }
    marks[lane] = mark
    if mark[1] < from then return nil end
    if to > mark[1] or progress == 'incomplete' then mark[1] = to end
    if progress == 'noted' then
      note = steps[i][5]
    elseif progress ~= 'applied' then
      mark[2], mark[3] = as_of or 0, waiting
    end
  end
  local oldest
  for _, mark in pairs(marks) do
    if not oldest or mark[2] < oldest then oldest = mark[2] end
  end
  checkpoint.as_of = oldest or 0
  if note and (note.problem or checkpoint.as_of > 0) then checkpoint.note = note end
  return checkpoint
end

local names = { 'checkpoint', receipt }
for at = 7, #ARGV, 3 do names[#names + 1] = ARGV[at] end
local held = redis.call('HMGET', hash, unpack(names))

local checkpoint
if ARGV[5] ~= '' and ARGV[5] == held[1] then
  checkpoint = ARGV[6]
elseif plan ~= '' then
  local current = held[1] and decode(held[1])
  if held[1] and not current then return redis.status_reply('UNREADABLE') end
  local following = advanced(current, unpack(cjson.decode(plan)))
  if not following then return redis.status_reply('LOST') end
  checkpoint = encode(following)
end
if checkpoint and (tonumber(held[2]) or 0) < calls then return redis.status_reply('LOST') end

local sets, removals, outcomes, all_set = {}, {}, {}, true
for i = 3, #names do
  local expected, value = ARGV[3 * i - 1], ARGV[3 * i]
  expected, value = expected ~= '' and expected, value ~= '' and value
  outcomes[i - 2] = 1
  if held[i] ~= expected and held[i] ~= value then
    outcomes[i - 2], all_set = held[i], false
  elseif value then
    sets[#sets + 1] = names[i]
    sets[#sets + 1] = value
  else
    removals[#removals + 1] = names[i]
  end
end

local is_finished = checkpoint and all_set and ARGV[4] == '1'
if checkpoint then
  sets[#sets + 1] = is_finished and 'checkpoint' or receipt
  sets[#sets + 1] = is_finished and checkpoint or calls + 1
end

-- A full Redis lets a script write once it has removed something: a sweep may use that, a merge must not.
local function remove()
  if #removals > 0 then redis.call('HDEL', hash, unpack(removals)) end
end
if receipt == '' then remove() end
-- One command, so that the checkpoint cannot be written without the records.
if #sets > 0 then redis.call('HSET', hash, unpack(sets)) end
if is_finished and held[2] then removals[#removals + 1] = receipt end
if receipt ~= '' then remove() end

return is_finished and checkpoint or all_set and redis.status_reply('OK') or outcomes
