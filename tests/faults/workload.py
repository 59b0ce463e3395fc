"""Clients that push events, check tokens and sync without pause, and write down what they see."""

import contextlib
import itertools
import math
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from kit import Client, eventually

from .checks import Checks
from .history import UNDECIDED, Check, History, Push, Result, Sync
from .population import Population, reason

PUSH_SECRET = "push-secret"
#: Pushes a second. Each waits for its answer, which a busy Kafka is slow to give, so a high rate takes many pushers.
RATE_PER_PUSHER = 2
FINAL_CONNECTIONS_PER_GATE = 8
CHECKS_PER_WRITE = 10
#: So many events reach every partition, as good as surely, if they are `APART`.
EVENTS_FOR_RECOVERY = 20
#: Seconds. A producer keeps to one partition for 10 ms.
APART = 0.02
#: Events, at the least, on a machine that the test overloads. After moved offsets a processor reads them all.
RECONCILED_PER_SECOND = 1000


class Workload:
    """Runs while it is entered. `gates` has each gate's name, node and blocklist; rates are per second."""

    def __init__(self, provider, ingests, gates, *, seed, push_rate, check_rate):
        self.history = History({name: blocklist for name, _, blocklist in gates})
        self._gates = {name: node for name, node, _ in gates}
        self._population = Population(provider)
        self._events = itertools.count()
        self._stopped = threading.Event()
        pushers = ingests * math.ceil(push_rate / RATE_PER_PUSHER / len(ingests))
        rate = push_rate / len(pushers)
        self._jobs = [(self._push, node, rate, turn / push_rate) for turn, node in enumerate(pushers)]
        for gate in self._gates:
            self._jobs += [(self._check, gate, check_rate, random.Random(f"{seed} {gate}")), (self._keep_synced, gate)]
        self._pool = ThreadPoolExecutor(len(self._jobs))

    def __enter__(self):
        self._running = [self._pool.submit(*job) for job in self._jobs]
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._pool.shutdown()
        for job in self._running:
            job.result()

    @property
    def acknowledged(self):
        return sum(push.result is Result.ACKNOWLEDGED for push in self.history.pushes)

    def await_events(self, count=EVENTS_FOR_RECOVERY):
        """Returns once `count` pushes that began after this call are acknowledged. A burst counts as one."""
        pushes, first, called = self.history.pushes, len(self.history.pushes), time.monotonic()

        def bursts():
            return {
                it.ended // APART for it in pushes[first:] if it.began > called and it.result is Result.ACKNOWLEDGED
            }

        eventually(lambda: len(bursts()) >= count, "pushes to be acknowledged", timeout=180)

    def await_recovery(self):
        """Returns once new events are acknowledged, and every gate enforces them."""
        self.await_events()
        self._sync_all()

    def check_everything(self):
        """The final checks: in each blocklist, every event's victim and every tenth bystander."""
        self._sync_all()
        tokens = [push.token for push in self.history.pushes]
        tokens += [token + 1 for token in tokens[::10]]
        shares = [tokens[first::FINAL_CONNECTIONS_PER_GATE] for first in range(FINAL_CONNECTIONS_PER_GATE)]
        gates = {blocklist: gate for gate, blocklist in self.history.blocklists.items()}.values()
        with ThreadPoolExecutor(len(gates) * len(shares)) as pool:
            list(pool.map(lambda job: self._check_finally(*job), itertools.product(gates, shares)))

    def _check_finally(self, gate, tokens):
        with self._connect(gate) as checks:
            for first in range(0, len(tokens), 50):
                self.history.final_checks.extend(self._insist(checks, gate, tokens[first : first + 50]))

    def _push(self, node, rate, delay):
        """Pushers take turns: in step, each round of theirs would go to one partition."""
        self._stopped.wait(delay)
        with Client(node.ingest.url, timeout=10) as client:
            for _ in self._paced(rate):
                number = next(self._events)
                event, began = self._population.event(number), time.monotonic()
                result = _result_of_push(client, event)
                self.history.pushes.append(Push(2 * number, reason(number), result, began, time.monotonic()))

    def _check(self, gate, rate, chance):
        with self._connect(gate) as checks:
            for _ in self._paced(rate / CHECKS_PER_WRITE):
                if self.history.pushes:
                    tokens = [self._pick(chance) for _ in range(CHECKS_PER_WRITE)]
                    self.history.checks.extend(self._ask(checks, gate, tokens))

    def _pick(self, chance):
        """Mostly a recent victim, since a rollback takes the newest entries first."""
        pushes = self.history.pushes
        reach = min(len(pushes), chance.choice([10, 100, 1000, len(pushes)]))
        return pushes[-1 - chance.randrange(reach)].token + (chance.random() < 0.2)

    def _keep_synced(self, gate):
        while not self._stopped.wait(2):
            self._sync(gate)

    def _sync_all(self):
        patience = 180 + len(self.history.pushes) / RECONCILED_PER_SECOND

        def insist(gate):
            eventually(lambda: self._sync(gate), f"the gate {gate} to catch up", timeout=patience)

        with ThreadPoolExecutor(len(self._gates)) as pool:
            list(pool.map(insist, self._gates))

    def _sync(self, gate):
        began = time.monotonic()
        with contextlib.suppress(OSError), Client(self._gates[gate].admin.url) as client:
            if client.post("/v1/sync").status == 204:
                self.history.syncs.append(Sync(gate, began, time.monotonic()))
                return True
        return False

    def _connect(self, gate):
        return contextlib.closing(Checks(self._gates[gate].addresses["gate"]))

    def _ask(self, checks, gate, tokens):
        bearers = [self._population.token(token) for token in tokens]
        began = time.monotonic()
        answers = zip(tokens, checks.ask(bearers), strict=True)
        return [Check(token, gate, verdict, began, ended) for token, (verdict, ended) in answers]

    def _insist(self, checks, gate, tokens):
        made = []

        def decided():
            made.extend(self._ask(checks, gate, tokens))
            return all(check.verdict != UNDECIDED for check in made[-len(tokens) :])

        eventually(decided, f"the gate {gate} to decide")
        return made

    def _paced(self, rate):
        """After a stall it makes up for lost time, at three times the rate."""
        due = last = time.monotonic()
        while not self._stopped.wait(max(due, last + 1 / rate / 3) - time.monotonic()):
            due, last = due + 1 / rate, time.monotonic()
            yield


def _result_of_push(client, event):
    try:
        status = client.post("/v1/events/idp", event, bearer=PUSH_SECRET).status
    except ConnectionRefusedError:
        return Result.FAILED
    except OSError:
        return Result.UNKNOWN
    return Result.ACKNOWLEDGED if status == 202 else Result.FAILED if status < 500 else Result.UNKNOWN
