-- Writes records, the plain keys that follow from them and the offsets that they cover, or nothing.
-- KEYS[1] is the hash of offsets. ARGV[1] is the number of lanes, followed by name, from and to for each.
-- Each further key has three arguments: the value it must still have ('*' for any), its new one ('' to delete
-- it), and when it expires (0 for never).
local lanes = tonumber(ARGV[1])
local function offset(lane)
  return tonumber(redis.call('HGET', KEYS[1], ARGV[3 * lane - 1]) or -1)
end
local function arguments(key)
  local first = 3 * (lanes + key) - 4
  return ARGV[first], ARGV[first + 1], ARGV[first + 2]
end

for lane = 1, lanes do
  if offset(lane) < tonumber(ARGV[3 * lane]) then
    return 'lost'
  end
end
for key = 2, #KEYS do
  local expected = arguments(key)
  if expected ~= '*' and (redis.call('GET', KEYS[key]) or '') ~= expected then
    return 'conflict'
  end
end

for key = 2, #KEYS do
  local _, value, expiry = arguments(key)
  if value == '' then
    redis.call('DEL', KEYS[key])
  else
    redis.call('SET', KEYS[key], value)
    if expiry ~= '0' then
      redis.call('EXPIREAT', KEYS[key], expiry)
    end
  end
end
for lane = 1, lanes do
  if offset(lane) < tonumber(ARGV[3 * lane + 1]) then
    redis.call('HSET', KEYS[1], ARGV[3 * lane - 1], ARGV[3 * lane + 1])
  end
end
return 'done'
