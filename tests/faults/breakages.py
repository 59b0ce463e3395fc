"""What breaks by itself: processes, servers and the network.

A fault is a generator. It breaks something and yields; the system must then recover unaided before anything is
mended. Only what nothing can stand in for, such as all of Kafka, is brought back before the yield.
"""

import time
from functools import partial

from kit.network import cut_off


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
    """To a replica that lacks the last writes, whether or not any gate has seen them."""
    with scene.system.redis.losing_writes():
        time.sleep(scene.chance.uniform(0.05, 1.5))
    yield


def cut_off_consumer(role, scene):
    """Its partitions move, while it goes on believing that it has them."""
    with cut_off(scene.victim(role), scene.system.server_ports()):
        yield


def cut_off_server(role, scene):
    with cut_off(scene.victim(role), scene.system.server_ports()):
        time.sleep(scene.chance.uniform(1, 8))
    yield


def kill_hazelcast_member(scene):
    scene.chance.choice(scene.system.hazelcast.nodes).kill()
    yield


def take_keys_away(scene):
    """Meanwhile events are signed with a key that nobody has seen."""
    with scene.system.provider.outage():
        scene.system.provider.rotate()
        scene.linger()
    yield


BREAKAGES = {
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
RIVALS = list(zip(list(BREAKAGES)[::2], list(BREAKAGES)[1::2], strict=True))
CUTS = {
    "cut an ingest off": partial(cut_off_server, "ingest"),
    "cut a processor off": partial(cut_off_consumer, "processor"),
    "cut a projector off": partial(cut_off_consumer, "projector"),
    "cut a gate off": partial(cut_off_server, "gate"),
}
