"""The faults, and a seeded order for them.

A fault is a generator. It breaks something and yields; the system must then recover unaided before anything is
mended. Only what nothing can stand in for, such as all of Kafka, is brought back before the yield.
"""

import contextlib
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from kit import eventually

from .system import System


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
        """Every kind of fault once, in two storms of faults that overlap."""
        pairs = [self._chance.sample(pair, 2) for pair in RIVALS]
        for storm in zip(*pairs, strict=True):
            self._strike(storm)

    def _strike(self, names):
        # A gate that sleeps through a rollback cannot know of it: docs/resilience.md has that window.
        spared = "default" if "fail over Redis" in names else None
        gates = [node for _, node, blocklist in self._system.gates if blocklist != spared]
        scenes = [Scene(self._system, random.Random(self._chance.random()), gates) for _ in names]
        self._system.restore_servers()
        self._workload.await_recovery()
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
    gates: list

    def victim(self, role):
        return self.chance.choice(self.gates if role == "gate" else self.system.nodes(role))

    def linger(self):
        time.sleep(self.chance.uniform(1, 3))


def kill_consumer(role, scene):
    node = scene.victim(role)
    node.kill()
    yield
    node.start()


def freeze_consumer(role, scene):
    """It wakes after its partitions have moved, and writes on as if they had not."""
    node = scene.victim(role)
    node.freeze()
    yield
    node.resume()


def kill_server(role, scene):
    node = scene.victim(role).restart(wait=False)
    yield
    node.wait_ready()


def freeze_server(role, scene):
    node = scene.victim(role)
    node.freeze()
    scene.linger()
    node.resume()
    yield


def restart_kafka(scene):
    kafka = scene.system.kafka
    for node in kafka.nodes:
        node.kill()
    for node in kafka.nodes:
        node.start(wait=False)
    yield


def kill_kafka_leader(scene):
    kafka = scene.system.kafka
    kafka.leader(f"{scene.system.rescind.prefix}.received", scene.chance.randrange(3)).kill()
    yield


def flush_redis(scene):
    scene.system.redis.primary.command("FLUSHALL")
    yield


def fail_over_redis(scene):
    """To a replica that lacks the last second and more, all of which every gate has seen.

    A gate cannot miss what it never saw, and in a storm the last write may be a shard's only one.
    """
    primary = scene.system.redis.primary
    with scene.system.redis.losing_writes():
        time.sleep(scene.chance.uniform(1, 1.5))
        primary.command("CONFIG", "SET", "min-replicas-to-write", "9")
        for _, gate, blocklist in scene.system.gates:
            if blocklist == "default":
                _await_survey(gate)
    yield


def _await_survey(gate):
    """Each look at all checkpoints ends with a new staleness, so the third one seen is of a look that began later."""
    seen = set()

    def has_looked():
        seen.add(re.search(r"^rescind_gate_staleness_seconds.*", gate.admin.get("/metrics").text, re.MULTILINE)[0])
        return len(seen) >= 3

    eventually(has_looked, "a gate to read the checkpoints")


def kill_hazelcast_member(scene):
    scene.chance.choice(scene.system.hazelcast.nodes).kill()
    yield


def take_keys_away(scene):
    """Meanwhile events are signed with a key that nobody has seen."""
    with scene.system.provider.outage():
        scene.system.provider.rotate()
        scene.linger()
    yield


FAULTS = {
    "kill an ingest": partial(kill_server, "ingest"),
    "freeze an ingest": partial(freeze_server, "ingest"),
    "kill a processor": partial(kill_consumer, "processor"),
    "freeze a processor": partial(freeze_consumer, "processor"),
    "kill a projector": partial(kill_consumer, "projector"),
    "freeze a projector": partial(freeze_consumer, "projector"),
    "kill a gate": partial(kill_server, "gate"),
    "freeze a gate": partial(freeze_server, "gate"),
    "restart Kafka": restart_kafka,
    "kill Kafka's leader": kill_kafka_leader,
    "flush Redis": flush_redis,
    "fail over Redis": fail_over_redis,
    "kill a Hazelcast member": kill_hazelcast_member,
    "take the keys away": take_keys_away,
}
#: A storm has one of each pair: most pairs would together leave nothing to recover with.
RIVALS = list(zip(list(FAULTS)[::2], list(FAULTS)[1::2], strict=True))
