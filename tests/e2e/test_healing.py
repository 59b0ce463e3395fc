"""A cache that loses entries gives 503 and never 200, and a projector with nothing else to do rebuilds it."""

import contextlib
import json

import pytest
from confluent_kafka import Producer

from kit import Hazelcast, Redis, RedisCluster, RedisSentinel, eventually
from kit.servers.hazelcast import PROPERTIES

DISABLED, UNAVAILABLE = "account_disabled", "blocklist_unavailable"


class Scene:
    """Users, enough for every shard to have some, and a projector that can be held back."""

    def __init__(self, deploy, provider, blocklist):
        self.provider = provider
        self.rescind = deploy(blocklist=blocklist, start=False)
        self.rescind.start("ingest", "processor", "gate", wait=False)
        self.projector = self.rescind.start("projector")
        self.rescind.node("gate").wait_ready()
        self.users = [f"user-{number}" for number in range(30)]
        self.tokens = [provider.token(user) for user in self.users]

    def disable_users(self):
        self.rescind.enforce(*(self.provider.event("account-disabled", user) for user in self.users))
        assert self.verdicts() == {DISABLED}

    def verdicts(self):
        verdicts = {self.rescind.verdict(token) for token in self.tokens}
        if "permit" in verdicts:
            pytest.fail("a disabled account got in")
        return verdicts

    @contextlib.contextmanager
    def noticed_and_healed(self):
        """The projector sleeps through the block, so that the gate has to notice the loss by itself."""
        self.projector.freeze()
        yield

        def gate_has_noticed():
            return UNAVAILABLE in self.verdicts() and "incomplete" in self.rescind.admin.get("/readyz").text

        eventually(gate_has_noticed)
        assert UNAVAILABLE in self.verdicts()
        self.projector.resume()
        self.await_healing()

    def await_healing(self):
        eventually(lambda: self.verdicts() == {DISABLED})
        eventually(lambda: self.rescind.verdict(self.provider.token("bystander")) == "permit")
        eventually(lambda: "the blocklist has lost entries" in self.projector.log)


@pytest.fixture
def scene_on(deploy, provider):
    return lambda blocklist: Scene(deploy, provider, blocklist)


@pytest.mark.parametrize("empty", [lambda redis: redis.command("FLUSHALL"), Redis.restart], ids=["flush", "restart"])
def test_an_emptied_redis(scene_on, empty):
    with Redis() as redis:
        scene = scene_on(redis)
        scene.disable_users()
        with scene.noticed_and_healed():
            empty(redis)

        empty(redis)
        scene.await_healing()


def test_a_redis_restored_from_an_old_snapshot(scene_on):
    with Redis() as redis:
        scene = scene_on(redis)
        redis.command("SAVE")
        scene.disable_users()
        with scene.noticed_and_healed():
            redis.restart()
            assert redis.command("DBSIZE") == 32


def test_a_sentinel_failover_to_a_lagging_replica(scene_on):
    with RedisSentinel() as redis:
        scene = scene_on(redis)
        replica = redis.servers[1]
        eventually(lambda: replica.command("DBSIZE") == 32)
        with contextlib.ExitStack() as healing, redis.losing_writes():
            scene.disable_users()
            healing.enter_context(scene.noticed_and_healed())
        assert redis.primary is replica


def test_one_shard_of_a_cluster_failing_over_to_a_lagging_replica(scene_on):
    with RedisCluster(replicas=1) as cluster:
        scene = scene_on(cluster)
        primary, replica = cluster.nodes[0], cluster.nodes[3]
        eventually(lambda: replica.command("DBSIZE") == primary.command("DBSIZE"))
        with contextlib.ExitStack() as healing, primary.dying_alone([replica]):
            scene.disable_users()
            healing.enter_context(scene.noticed_and_healed())
        assert replica.is_primary


def test_a_lost_hazelcast_partition(scene_on):
    # Each member has one partition, of which there is no copy.
    settings = {"properties": PROPERTIES | {"hazelcast.partition.count": "2"}, "map": {"*": {"backup-count": 0}}}
    with Hazelcast(2, settings=settings) as hazelcast:
        scene = scene_on(hazelcast)
        scene.disable_users()
        with scene.noticed_and_healed():
            hazelcast.nodes[1].kill()


def test_a_rebuild_vouches_for_nothing_until_it_has_all_that_was_lost(deploy, kafka):
    with Redis() as redis, redis.client() as client:
        rescind = deploy({"journal": {"partitions": 1}}, journal="kafka", blocklist=redis)
        # Many batches, which lie past the end that the projector's last round knows of.
        producer = Producer({"bootstrap.servers": kafka})
        for _ in range(20_000):
            producer.produce(f"{rescind.prefix}.holds", b"")
        assert producer.flush(60) == 0
        shard = f"{rescind.prefix}:v1:{{0}}"
        eventually(lambda: json.loads(client.hget(shard, "checkpoint"))["lanes"]["h0"][0] == 20_000)

        with client.monitor() as monitor:
            redis.command("FLUSHALL")
            commands = (it["command"] for it in monitor.listen())
            next(command for command in commands if command == "FLUSHALL")
            written = (json.loads(it.split(" checkpoint ")[1]) for it in commands if it.startswith("HSET "))
            first_complete = next(checkpoint for checkpoint in written if checkpoint["as_of"])
        assert first_complete["lanes"]["h0"][0] == 20_000
