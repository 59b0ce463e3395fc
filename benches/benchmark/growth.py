"""What a long blocklist costs: to rebuild, to keep, to use, and once it has expired."""

import time
from collections.abc import Callable
from typing import Any

from kit import Redis, eventually

from . import names
from .figures import Run
from .rig import FILLER, REVOKED, Contender, Rig

MILLION = 1_000_000
SIZES = {"100k": 100_000, "1M": MILLION, "10M": 10 * MILLION}
EVENTS_PER_SIZE = 27_000
# Long enough for an allocator to give back what a burst left free.
SETTLING = 3
SHORT_LIFETIME = 20


def filled_journal(rig: Rig, count: int) -> dict[str, Any]:
    journal = rig.journal()
    rig.fill(journal, 0, REVOKED)
    rig.fill(journal, FILLER, count - REVOKED)
    return journal


def rebuild(rig: Rig) -> None:
    """From the start of a process until it is ready, or has read all."""
    journal = filled_journal(rig, MILLION)
    gate = rig.rescind(names.MEMORY, journal, "memory", "gate")
    gate.revoked = REVOKED
    for _ in rig.rounds:
        gate.process.kill()
        run = rig.load("read", rig.kafka.brokers, f"{journal['prefix']}.commands", count=MILLION)
        rig.figures.add(names.REBUILD, names.BARE_READ, run.seconds)
        started = time.monotonic()
        gate.process.start(wait=False)
        # In even steps: `eventually` backs off, which would round the time up.
        while not _is_ready(gate):
            assert gate.process.running and time.monotonic() < started + 120, gate.process.tail()
            time.sleep(0.02)
        rig.figures.add(names.REBUILD, gate.name, time.monotonic() - started)
        rig.check(gate, None)


def scale(rig: Rig) -> None:
    with rig.row():
        _grow(rig, names.MEMORY, None)
    _grow(rig, names.REDIS, rig.redis())


def expiry(rig: Rig) -> None:
    journal, redis = rig.journal(), rig.redis()
    gate = rig.rescind(names.MEMORY, journal, "memory", "gate")
    on_redis = rig.rescind(names.REDIS, journal, redis, "projector")
    sizes: dict[str, Callable[[], int]] = {gate.name: gate.resident_bytes, on_redis.name: lambda: _used_memory(redis)}

    def record(when: str) -> dict[str, int]:
        for name, size in sizes.items():
            rig.figures.add(f"MB {when}", name, size() / MILLION)
        return {name: size() for name, size in sizes.items()}

    empty = record("when empty")
    rig.fill(journal, FILLER, MILLION, SHORT_LIFETIME)
    expired = time.monotonic() + SHORT_LIFETIME
    _sync(gate)
    _sync(on_redis)
    full = record("with 1M revocations")
    while time.monotonic() < expired + 45:
        if all(size() - empty[name] < (full[name] - empty[name]) / 20 for name, size in sizes.items()):
            break
        time.sleep(1)
    record("within 45 s of their expiry")


def _grow(rig: Rig, name: str, redis: Redis | None) -> None:
    journal = rig.journal()
    who = rig.rescind(name, journal, redis or "memory")
    who.revoked, filled = REVOKED, REVOKED
    rig.fill(journal, 0, REVOKED)
    empty = _used_memory(redis) if redis else _gate_alone(rig, journal)
    for label, size in SIZES.items():
        rig.fill(journal, FILLER + filled, size - filled)
        filled = size
        _sync(who)
        if size >= MILLION:
            used = _used_memory(redis) if redis else _gate_alone(rig, journal)
            rig.figures.add(f"{names.FOOTPRINT} at {label}", name, (used - empty) / size)
        rig.check(who, None)
        for _ in rig.rounds:
            cost, _checks = _cpu_cost(who, lambda: rig.check(who, rig.seconds / 2))
            rig.figures.add("CPU per check, µs", f"{name}, {label}", cost)
            cost, pushed = _cpu_cost(who, lambda: rig.push(who, EVENTS_PER_SIZE // len(rig.rounds), rig.seconds))
            rig.confirm(who, pushed)
            rig.figures.add("CPU per event, µs", f"{name}, {label}", cost)


def _gate_alone(rig: Rig, journal: dict[str, Any]) -> int:
    """The memory of a whole gate that has just read the journal and has cached no token."""
    with rig.row():
        gate = rig.rescind("", journal, "memory", "gate")
        time.sleep(SETTLING)
        return gate.resident_bytes()


def _cpu_cost(who: Contender, work: Callable[[], Run]) -> tuple[float, Run]:
    before = who.cpu_seconds()
    run = work()
    return (who.cpu_seconds() - before) / run.count * MILLION, run


def _used_memory(redis: Redis) -> int:
    return int(redis.command("INFO", "memory")["used_memory"])


def _sync(who: Contender) -> None:
    """A round that began before a fill may end first, so one more is asked for."""
    for _ in range(2):
        eventually(lambda: who.process.admin.post("/v1/sync").status == 204, "the fill to be applied", timeout=600)


def _is_ready(who: Contender) -> bool:
    try:
        return bool(who.process.ready())
    except OSError:
        return False
