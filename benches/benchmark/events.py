"""How many events are enforced, how soon, and what a flood of them does to checks."""

from concurrent.futures import ThreadPoolExecutor

from . import names
from .rig import ROTATION, USERS, Contender, Rig

RATE = 1000
SAMPLE = 5
CHECK_RATE = 5000
WARM_UP = 8000
# The users that warming up and `time_refusals` leave.
BUDGET = 60_000


def throughput(rig: Rig) -> None:
    with rig.row():
        take_turns(rig, [rig.rescind(names.EMBEDDED, "embedded")])
    for _ in rig.rounds:
        # Each starts empty, since it slows as it fills.
        with rig.row():
            _round(rig, rig.peer(names.PEER_MEMORY))
            _round(rig, rig.peer(names.PEER_SQLITE, sqlite_pool=1))
            _round(
                rig, rig.peer(f"{names.PEER_SQLITE}, with its default look-up of repeats", sqlite_pool=1, dedup=True)
            )
    _warm_up_kafka(rig)
    take_turns(rig, [rig.rescind(names.REDIS, rig.journal(), rig.redis())])


def take_turns(rig: Rig, contenders: list[Contender]) -> None:
    for who in contenders:
        rig.push(who, WARM_UP, 2 * rig.seconds)
    for _ in rig.rounds:
        for who in contenders:
            _round(rig, who)


def refusal(rig: Rig) -> None:
    _warm_up_kafka(rig)
    for _ in rig.rounds:
        prefix = rig.journal()["prefix"]
        topics = (f"{prefix}.received", f"{prefix}.commands")
        run = rig.load("hops", rig.kafka.brokers, *topics, rate=RATE, count=_paced(rig), linger_ms=1)
        rig.figures.add_latencies(names.REFUSAL, names.TWO_HOPS, run)
    with rig.row():
        time_refusals(rig, rig.rescind(names.REDIS, rig.journal(), rig.redis()))
    time_refusals(rig, rig.rescind(names.EMBEDDED, "embedded"))


def time_refusals(rig: Rig, who: Contender) -> None:
    rig.push(who, RATE, rig.seconds)
    for _ in rig.rounds:
        options = {"gate": who.gate, "first": who.next_user, "count": _paced(rig), "rate": RATE, "sample": SAMPLE}
        run = rig.load("refusal", who.ingest, **options)
        who.next_user += run.count
        rig.figures.add_latencies(names.REFUSAL, who.name, run)


def flood(rig: Rig) -> None:
    """The worst case: one process takes the events and answers the checks."""
    for _ in rig.rounds:
        with rig.row(), ThreadPoolExecutor() as pool:
            who = rig.rescind(names.EMBEDDED, "embedded")
            rig.check(who, None)
            pushing = pool.submit(rig.push, who, USERS - ROTATION, rig.seconds + 0.5)
            checks = rig.check(who, rig.seconds, CHECK_RATE)
            rig.figures.add_latencies(names.CHECK_LATENCY, f"{who.name}, in a flood of events", checks)
            rig.figures.add(names.EVENTS, f"{who.name}, beside 5,000 checks/s", pushing.result().rate)


def _round(rig: Rig, who: Contender) -> None:
    run = rig.push(who, BUDGET // len(rig.rounds), rig.seconds)
    rig.confirm(who, run)
    rig.figures.add(names.EVENTS, who.name, run.rate)


def _paced(rig: Rig) -> int:
    return int(1.5 * rig.seconds * RATE)


def _warm_up_kafka(rig: Rig) -> None:
    """Its JVM compiles for its first seconds of work, on the cores that everything else needs."""
    with rig.row():
        rig.push(rig.rescind("", rig.journal()), USERS - ROTATION, 4 * rig.seconds)
