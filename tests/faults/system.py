"""The system under test: two of each role, three blocklists, and servers of its own."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from kit import Deployment, Hazelcast, Kafka, Provider, RedisSentinel
from kit.operating import OPERATOR
from kit.servers.hazelcast import PROPERTIES

from .workload import PUSH_SECRET

#: Each gate's name and blocklist.
GATES = {"redis-1": "default", "redis-2": "default", "hazelcast": "hazelcast", "memory": "memory"}
#: Hazelcast's 271 would spend much of two cores on checkpoints.
HAZELCAST_PARTITIONS = 31


@dataclass(frozen=True)
class System:
    provider: Provider
    kafka: Kafka
    redis: RedisSentinel
    hazelcast: Hazelcast
    rescind: Deployment
    #: Each gate's name, node and blocklist.
    gates: list

    def nodes(self, role):
        return [node for node in self.rescind.nodes if role in node.roles]

    def server_ports(self):
        addresses = [*self.kafka.brokers.split(","), *self.hazelcast.members]
        return {int(address.rsplit(":", 1)[1]) for address in addresses} | {node.port for node in self.redis.nodes}

    def assert_nothing_crashed(self):
        """Between faults every process runs. Its twin would hide one that had died by itself."""
        for node in self.rescind.nodes:
            assert node.running, f"{node.log_file} ended by itself, with {node.wait()}\n{node.tail(10)}"

    def restore_servers(self):
        """Starts those that are down, and waits until any one may be lost again."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda server: server.start(), [self.kafka, self.redis, self.hazelcast]))
        self.kafka.await_replicas()


@contextlib.contextmanager
def running_system(folder, *, kafka_settings=None):
    with contextlib.ExitStack() as stack:
        provider = stack.enter_context(Provider("EdDSA"))
        kafka, redis = Kafka(3, settings=kafka_settings), RedisSentinel()
        properties = PROPERTIES | {"hazelcast.partition.count": str(HAZELCAST_PARTITIONS)}
        hazelcast = Hazelcast(2, settings={"properties": properties})
        servers = [kafka, redis, hazelcast]
        for server in servers:
            stack.callback(server.close)
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda server: server.start(), servers))

        others = {"hazelcast": {"kind": "hazelcast", "members": hazelcast.members}, "memory": {"kind": "memory"}}
        config = {"journal": {"partitions": 3}, "blocklists": others} | OPERATOR
        # Only a sender with a credential is acknowledged while its keys are away.
        config["transmitters"] = {"idp": {"authorization": f"Bearer {PUSH_SECRET}"}}
        rescind = stack.enter_context(Deployment(folder, provider, config, journal=kafka, blocklist=redis))
        rescind.cli("topics")
        for role in ("ingest", "processor", "projector") * 2:
            rescind.start(role, wait=False)
        gates = [
            (name, rescind.start("gate", wait=False, env={"RESCIND_GATE__BLOCKLIST": blocklist}), blocklist)
            for name, blocklist in GATES.items()
        ]
        for node in rescind.nodes:
            node.wait_ready()
        yield System(provider, kafka, redis, hazelcast, rescind, gates)
