"""How many events are enforced, how soon, and what a flood of them does to checks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from . import names
from .figures import Run
from .rig import EVENTS, Contender, Rig

RATE = 1000
SAMPLE = 5
CHECK_RATE = 5000
WARM_UP = 4000


def throughput(rig: Rig) -> None:
    rig.warm_up_kafka()
    # The peer gets no warm-up, since it slows as it fills.
    contenders: dict[str, Callable[[], Contender]] = {
        names.EMBEDDED: lambda: _warm(rig, rig.rescind(names.EMBEDDED, "embedded")),
        names.REDIS: lambda: _warm(rig, rig.rescind(names.REDIS, rig.journal(), rig.redis())),
        names.PEER_MEMORY: lambda: rig.peer(names.PEER_MEMORY),
        names.PEER_SQLITE: lambda: rig.peer(names.PEER_SQLITE, sqlite_pool=1),
        names.STOCK_MEMORY: lambda: rig.peer(names.STOCK_MEMORY, dedup=True),
        names.STOCK_SQLITE: lambda: rig.peer(names.STOCK_SQLITE, sqlite_pool=1, dedup=True),
    }

    def afresh(start: Callable[[], Contender]) -> Run:
        with rig.row():
            return _enforce(rig, start())

    for _ in rig.rounds:
        for name, start in contenders.items():
            rig.figures.add(names.EVENTS, name, rig.calmly(partial(afresh, start)).rate)


def refusal(rig: Rig) -> None:
    def hops() -> Run:
        prefix = rig.journal()["prefix"]
        topics = (f"{prefix}.received", f"{prefix}.commands")
        run = rig.load("hops", rig.kafka.brokers, *topics, rate=RATE, count=RATE + _paced(rig), linger_ms=1)
        # New clients stall once in their first second, which would flatter Rescind.
        return replace(run, latencies_us=run.latencies_us[RATE:])

    rig.warm_up_kafka()
    with rig.row():
        on_kafka = _warm(rig, rig.rescind(names.REDIS, rig.journal(), rig.redis()))
        for _ in rig.rounds:
            rig.figures.add_latencies(names.REFUSAL, names.TWO_HOPS, rig.calmly(hops))
            _time_refusals(rig, on_kafka)
    embedded = _warm(rig, rig.rescind(names.EMBEDDED, "embedded"))
    for _ in rig.rounds:
        _time_refusals(rig, embedded)


def on_hazelcast(rig: Rig) -> None:
    """Apart from the others, since its upkeep would weigh on them."""
    rig.warm_up_kafka()
    hazelcast = rig.hazelcast()

    def start() -> Contender:
        return rig.rescind(names.HAZELCAST, rig.journal(), hazelcast)

    def afresh() -> Run:
        with rig.row():
            return _enforce(rig, _warm(rig, start()))

    rig.warm_up(hazelcast, afresh)
    for _ in rig.rounds:
        rig.figures.add(names.EVENTS, names.HAZELCAST, rig.calmly(afresh).rate)
    who = _warm(rig, start())
    for _ in rig.rounds:
        _time_refusals(rig, who)


def flood(rig: Rig) -> None:
    """The worst case: one process takes the events and answers the checks."""

    def both() -> tuple[Run, Run]:
        with rig.row(), ThreadPoolExecutor() as pool:
            who = rig.rescind(names.EMBEDDED, "embedded")
            rig.check(who, None)
            pushing = pool.submit(rig.push, who, EVENTS, rig.seconds + 0.5)
            return rig.check(who, rig.seconds, CHECK_RATE), pushing.result()

    for _ in rig.rounds:
        checks, pushes = rig.calmly(both)
        rig.figures.add_latencies(names.CHECK_LATENCY, f"{names.EMBEDDED}, in a flood of events", checks)
        rig.figures.add(names.EVENTS, f"{names.EMBEDDED}, beside 5,000 checks/s", pushes.rate)


def _warm(rig: Rig, who: Contender) -> Contender:
    rig.push(who, WARM_UP, rig.seconds)
    return who


def _enforce(rig: Rig, who: Contender) -> Run:
    run = rig.push(who, EVENTS - 2 * WARM_UP, rig.seconds)
    rig.confirm(who, run)
    return run


def _time_refusals(rig: Rig, who: Contender) -> None:
    def once() -> Run:
        options = {"gate": who.gate, "first": who.next_user, "count": _paced(rig), "rate": RATE, "sample": SAMPLE}
        run = rig.load("refusal", who.ingest, **options)
        who.next_user += run.count
        return run

    rig.figures.add_latencies(names.REFUSAL, who.name, rig.calmly(once))


def _paced(rig: Rig) -> int:
    return int(1.5 * rig.seconds * RATE)
