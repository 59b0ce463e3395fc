"""A seeded order for the faults, and their timing."""

import contextlib
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from .breakages import BREAKAGES, CUTS, RIVALS
from .operations import OPERATIONS
from .system import System

FAULTS = BREAKAGES | CUTS | OPERATIONS


class Blow(NamedTuple):
    """One fault as it happened. `recovery` is the seconds from its yield until new events were enforced everywhere."""

    name: str
    alone: bool
    began: float
    ended: float
    recovery: float


class Nemesis:
    def __init__(self, system, workload, seed):
        self.blows = []
        self._system = system
        self._workload = workload
        self._chance = random.Random(seed)
        self._deck = []

    def strike_alone(self):
        """One fault, on a system that has recovered from the last. Every kind has its turn before any has another."""
        self._deck = self._deck or self._chance.sample(list(FAULTS), len(FAULTS))
        self._strike([self._deck.pop()])

    def storms(self):
        """Every kind of breakage once, in two storms of faults that overlap."""
        pairs = [self._chance.sample(pair, 2) for pair in RIVALS]
        for storm in zip(*pairs, strict=True):
            self._strike(storm)

    def working_day(self):
        """The network is cut for one process of each role at once. Then the operator does all that they do."""
        self._strike(list(CUTS))
        for name in self._chance.sample(list(OPERATIONS), len(OPERATIONS)):
            self._strike([name])

    def _strike(self, names):
        self._system.restore_servers()
        enforced = self._workload.history.pushes[-1000:]
        self._workload.await_recovery()
        scenes = [Scene(self._system, random.Random(self._chance.random()), enforced) for _ in names]
        with ThreadPoolExecutor(len(names)) as pool:
            list(pool.map(partial(self._inflict, alone=len(names) == 1), names, scenes))
        self._system.assert_nothing_crashed()

    def _inflict(self, name, scene, alone):
        # Kafka's turn comes last, so that the other faults meet events in flight.
        time.sleep(0 if alone else 3 if "Kafka" in name else scene.chance.uniform(0, 2))
        began = time.monotonic()
        with contextlib.contextmanager(FAULTS[name])(scene):
            broken = time.monotonic()
            self._workload.await_recovery()
            recovery = time.monotonic() - broken
        if alone:
            # Whatever a server's return disturbs counts against its fault.
            self._system.restore_servers()
        self.blows.append(Blow(name, alone, began, time.monotonic(), recovery))
        mending = time.monotonic() - broken - recovery
        print(f"{len(self.blows):3} {name}: recovered in {recovery:.1f} s, then mended in {mending:.1f} s")


class Scene(NamedTuple):
    system: System
    chance: random.Random
    #: Some of the latest pushes that are enforced, if they were acknowledged.
    enforced: list

    def victim(self, role):
        return self.chance.choice(self.system.nodes(role))

    def linger(self):
        time.sleep(self.chance.uniform(1, 3))
