"""What a long blocklist costs: to rebuild, to keep, to use, and once it has expired."""

import time
from collections.abc import Callable
from typing import Any

from kit import Redis, eventually

from . import names
from .figures import Run
from .rig import FILLER, REVOKED, ROTATION, Contender, Rig

MILLION = 1_000_000
SIZES = {"100k": 100_000, "1M": MILLION, "10M": 10 * MILLION}
EVENTS_PER_SIZE = 25_000
# jemalloc gives a freed page back within 10 s.
SETTLING = 12
SHORT_LIFETIME = 34
EXPIRING = 500_000
PAD_STEP = 2000
PAD = """
local entries = {}
for number = ARGV[3], ARGV[4] do
  entries[#entries + 1] = ARGV[1] .. redis.sha1hex(number):sub(1, 26)
  entries[#entries + 1] = ARGV[2]
end
redis.call('HSET', KEYS[1], unpack(entries))
"""


def filled_journal(rig: Rig, count: int) -> dict[str, Any]:
    journal = rig.journal()
    rig.fill(journal, 0, REVOKED)
    if count > REVOKED:
        rig.fill(journal, FILLER, count - REVOKED)
    return journal


def rebuild(rig: Rig) -> None:
    """From the start of a process until it is ready, or has read all."""
    journal = filled_journal(rig, MILLION)
    gate = rig.rescind(names.MEMORY, journal, "memory", "gate")
    gate.revoked = REVOKED

    def read() -> float:
        return rig.load("read", rig.kafka.brokers, f"{journal['prefix']}.commands", count=MILLION).seconds

    def start() -> float:
        gate.process.kill()
        started = time.monotonic()
        gate.process.start(wait=False)
        # In even steps: `eventually` backs off, which would round the time up.
        while not _is_ready(gate):
            assert gate.process.running and time.monotonic() < started + 120, gate.process.tail()
            time.sleep(0.02)
        return time.monotonic() - started

    for _ in rig.rounds:
        gate.process.kill()
        rig.figures.add(names.REBUILD, names.BARE_READ, rig.calmly(read))
        rig.figures.add(names.REBUILD, gate.name, rig.calmly(start))
        rig.check(gate, None)


def scale(rig: Rig) -> None:
    rig.warm_up_kafka()
    with rig.row():
        _grow(rig, names.MEMORY, None)
    _grow(rig, names.REDIS, rig.redis())


def expiry(rig: Rig) -> None:
    journal, redis = rig.journal(), rig.redis()
    gate = rig.rescind(names.MEMORY, journal, "memory", "gate")
    on_redis = rig.rescind(names.REDIS, journal, redis)
    sizes: dict[str, Callable[[], int]] = {gate.name: gate.resident_bytes, on_redis.name: lambda: _used_memory(redis)}

    def record(when: str) -> dict[str, int]:
        for name, size in sizes.items():
            rig.figures.add(f"MB {when}", name, size() / MILLION)
        return {name: size() for name, size in sizes.items()}

    def fill(first: int, lifetime: int) -> None:
        rig.fill(journal, first, EXPIRING, lifetime)
        # `/v1/sync` looks for new commands only after a new message.
        rig.push(on_redis, 1, rig.seconds)
        _sync(gate)
        time.sleep(SETTLING)

    empty = record("when empty")
    expired = time.monotonic() + SHORT_LIFETIME
    fill(FILLER, SHORT_LIFETIME)
    full = record("with 500,000 revocations")
    assert time.monotonic() < expired, "they expired before they were applied"
    while time.monotonic() < expired + 60:
        if all(size() - empty[name] < (full[name] - empty[name]) / 20 for name, size in sizes.items()):
            break
        time.sleep(1)
    record("within 60 s of their expiry")
    fill(FILLER + EXPIRING, 86_400)
    record("with 500,000 others in their place")


def _grow(rig: Rig, name: str, redis: Redis | None) -> None:
    journal = filled_journal(rig, REVOKED)
    who = rig.rescind(name, journal, redis or "memory")
    who.revoked, filled = REVOKED, REVOKED

    def used() -> int:
        if redis:
            return _used_memory(redis)
        time.sleep(SETTLING)
        return who.resident_bytes()

    empty = used()
    for label, size in SIZES.items():
        # Started afresh, it has cached no token that would count as a revocation's memory.
        who.process.terminate()
        if redis and size > MILLION:
            _pad(redis, size - filled)
        else:
            rig.fill(journal, FILLER + filled, size - filled)
        filled = size
        who.process.start()
        _sync(who)
        entries = size + who.next_user - ROTATION
        if size >= MILLION:
            rig.figures.add(f"{names.FOOTPRINT} at {label}", name, (used() - empty) / entries)
        if redis and size > MILLION:
            _finish_rehashing(redis, size)
            rig.figures.add(f"{names.FOOTPRINT} at {label}", f"{name}, once rehashed", (used() - empty) / entries)
        rig.check(who, None)
        for _ in rig.rounds:
            cost, _checks = _cpu_cost(who, lambda: rig.check(who, rig.seconds / 2))
            rig.figures.add("CPU per check, µs", f"{name}, {label}", cost)
            cost, pushed = _cpu_cost(who, lambda: rig.push(who, EVENTS_PER_SIZE // len(rig.rounds), rig.seconds))
            rig.confirm(who, pushed)
            rig.figures.add("CPU per event, µs", f"{name}, {label}", cost)


def _pad(redis: Redis, count: int) -> None:
    """Copies one of the projector's records under random keys, in seconds where the projector would take minutes."""
    with redis.client() as client:
        shards = {int(name.rpartition("{")[2][:-1]): name for name in client.keys("*:v1:*")}
        record = next(value for key, value in client.hscan_iter(shards[0]) if len(key) == 28)
        for number, start in enumerate(range(0, count, PAD_STEP)):
            shard = number % len(shards)
            client.eval(PAD, 1, shards[shard], f"{shard:02x}", record, start, min(start + PAD_STEP, count) - 1)


def _finish_rehashing(redis: Redis, entries: int) -> None:
    """A hash that has doubled keeps its old table until look-ups have moved it, one bucket each."""
    with redis.client() as client:
        shards = client.keys("*:v1:*")
        for shard in shards:
            client.eval("for _ = 1, ARGV[1] do redis.call('HGET', KEYS[1], '') end", 1, shard, entries // len(shards))


def _cpu_cost(who: Contender, work: Callable[[], Run]) -> tuple[float, Run]:
    before = who.cpu_seconds()
    run = work()
    return (who.cpu_seconds() - before) / run.count * 1e6, run


def _used_memory(redis: Redis) -> int:
    return int(redis.command("INFO", "memory")["used_memory"])


def _sync(who: Contender) -> None:
    eventually(lambda: who.process.admin.post("/v1/sync").status == 204, "the fill to be applied", timeout=600)


def _is_ready(who: Contender) -> bool:
    try:
        return bool(who.process.ready())
    except OSError:
        return False
