"""Kafka that is down, secured, set up unsafely, given more partitions, written to by others, and running retention."""

import json
import re

import pytest

from kit import Authority, Kafka, Redis, eventually, now
from kit.topics import Topics

DAY = 86_400
ONE_PARTITION = {"journal": {"partitions": 1}}


@pytest.fixture(scope="module")
def kafka_authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("kafka"))


@pytest.fixture(scope="module")
def own_kafka(kafka_authority):
    eager_retention = {"log.retention.check.interval.ms": 200, "log.initial.task.delay.ms": 0}
    with Kafka(tls=kafka_authority.issue(), settings=eager_retention) as kafka:
        yield kafka


def verdicts(rescind, provider, *users):
    return [rescind.verdict(provider.token(user)) for user in users]


def test_without_kafka_nothing_is_acknowledged_and_a_rollback_is_still_flagged(deploy, provider, own_kafka):
    with Redis() as redis:
        rescind = deploy(ONE_PARTITION, journal=own_kafka, blocklist=redis)
        redis.command("SAVE")
        rescind.enforce(provider.event("account-disabled", "jane"))
        own_kafka.kill()
        try:
            reply = rescind.push(provider.event("account-disabled", "john"))
            assert (reply.status, "Retry-After" in reply.headers) == (503, True)
            assert verdicts(rescind, provider, "jane", "bystander") == ["account_disabled", "permit"]

            # Only the projector can tell a reader that has not seen the newer state.
            redis.restart()
            shard = f"{rescind.prefix}:v1:{{0}}"
            eventually(lambda: json.loads(redis.command("HGET", shard, "checkpoint"))["as_of"] == 0)
        finally:
            own_kafka.start()

        eventually(lambda: rescind.push(provider.event("account-disabled", "john")).status == 202)
        eventually(lambda: rescind.admin.post("/v1/sync").status == 204, timeout=120)
        assert verdicts(rescind, provider, "jane", "john", "bystander") == [*["account_disabled"] * 2, "permit"]


def secured(kafka, ca_file, mechanism="SCRAM-SHA-512", password=Kafka.PASSWORD):
    sasl = {"mechanism": mechanism, "username": Kafka.USER, "password": password}
    return {"journal": {"brokers": kafka.secure_brokers, "partitions": 1, "tls": {"ca_file": ca_file}, "sasl": sasl}}


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_sasl_ssl(deploy, provider, own_kafka, kafka_authority, mechanism):
    rescind = deploy(secured(own_kafka, kafka_authority.ca_file, mechanism), journal=own_kafka)
    rescind.enforce(provider.event("account-disabled", "jane"))
    assert verdicts(rescind, provider, "jane", "bystander") == ["account_disabled", "permit"]
    assert Kafka.PASSWORD not in rescind.nodes[0].log


def test_a_wrong_certificate_or_password_is_explained(deploy, provider, own_kafka, kafka_authority, authority):
    flaws = {
        "certificate verify failed": secured(own_kafka, authority.ca_file),
        "Authentication failed": secured(own_kafka, kafka_authority.ca_file, password="mistaken-secret"),
    }
    nodes = {words: deploy(flaw, journal=own_kafka, start=False).start(wait=False) for words, flaw in flaws.items()}
    for words, node in nodes.items():
        eventually(lambda words=words, node=node: words in node.log, f"the log to say {words}")
        assert node.push(provider.event("account-disabled", "jane")).status == 503
        assert node.admin.get("/readyz").status == 503
        assert "-secret" not in node.log


def test_a_start_against_missing_or_unsafe_topics_says_what_is_wrong(deploy):
    rescind = deploy({"journal": {"partitions": 1, "create_topics": False}}, journal="kafka", start=False)
    assert f"{rescind.prefix}.received does not exist" in rescind.cli("run", expect=1).stderr

    rescind.cli("topics")
    flaws = [
        ("commands", "cleanup.policy", "compact", "delete"),
        ("holds", "retention.ms", "604800000", "-1"),
        ("received", "unclean.leader.election.enable", "true", "false"),
    ]
    for topic, key, unsafe, _ in flaws:
        Topics(rescind).set(topic, key, unsafe)
    complaint = rescind.cli("run", expect=1).stderr
    for topic, key, _, safe in flaws:
        assert f"--topic {rescind.prefix}.{topic} --add-config {key}={safe}" in complaint


def test_unreadable_records_are_reported_and_block_nothing(deploy, provider):
    rescind = deploy(ONE_PARTITION, journal="kafka", blocklist="redis")
    junk = [b"\xff\x00 not JSON", b'{"v":1}', b'{"v":99}', b"[" * 100_000]
    for topic in ("received", "waiting", "commands", "holds", "outcomes", "dead-letters"):
        Topics(rescind).write(topic, *junk, None)

    rescind.enforce(provider.event("account-disabled", "jane"), provider.event("session-revoked", "john"))
    assert verdicts(rescind, provider, "jane", "john", "bystander") == ["account_disabled", "subject_revoked", "permit"]
    for topic in ("received", "waiting", "commands", "holds"):
        reported = re.compile(rf"offset (\d+) of {topic}/0 is unreadable")
        eventually(lambda it=reported: len(set(it.findall(rescind.nodes[0].log))) >= len(junk), reported.pattern)


@pytest.mark.parametrize("blocklist", ["memory", "redis"])
def test_added_partitions_lose_nothing(deploy, provider, blocklist):
    rescind = deploy(ONE_PARTITION, journal="kafka", blocklist=blocklist)
    topics, users = Topics(rescind), []
    grown = ("received", "commands", "holds")

    def revoke_another():
        users.append(user := f"user-{len(users)}")
        rescind.enforce(provider.event("account-disabled", user), provider.event("session-revoked", f"{user}-too"))
        if verdicts(rescind, provider, user, f"{user}-too") != ["account_disabled", "subject_revoked"]:
            pytest.fail(f"a sync did not cover {user}")
        return True

    revoke_another()
    for topic in grown:
        topics.grow(topic, 3)
    eventually(lambda: revoke_another() and all(topics.end(it, 1) + topics.end(it, 2) for it in grown), timeout=120)
    assert set(verdicts(rescind, provider, *users)) == {"account_disabled"}


@pytest.mark.parametrize("ticks_left", [[40], []], ids=["in steady use", "after a long stop"])
def test_a_rebuild_after_retention_gives_the_same_verdicts(deploy, provider, own_kafka, ticks_left):
    with Redis() as redis:
        rescind = deploy(ONE_PARTITION, journal=own_kafka, blocklist=redis, start=False)
        rescind.cli("topics")
        topics = Topics(rescind)
        # A past for the topic: only with CreateTime can an entry be older than the test.
        topics.set("commands", "message.timestamp.type", "CreateTime")
        topics.write("commands", b"", b"", days_ago=90)
        eventually(lambda: topics.start("commands") == 2, "retention to run")
        for age in ticks_left:
            topics.write("commands", b"", days_ago=age)
        topics.set("commands", "message.timestamp.type", "LogAppendTime")

        rescind.start()
        long_ago = now() - 365 * DAY
        rescind.enforce(
            provider.event("account-disabled", "jane", at=long_ago), provider.event("session-revoked", "john")
        )
        expected = ["account_disabled", "subject_revoked", "permit"]
        assert verdicts(rescind, provider, "jane", "john", "bystander") == expected

        redis.command("FLUSHALL")
        rescind.sync()
        assert verdicts(rescind, provider, "jane", "john", "bystander") == expected


@pytest.mark.parametrize(("topic", "kind"), [("commands", "session-revoked"), ("holds", "account-purged")])
def test_retention_that_took_what_matters_is_reported_until_it_is_accepted(deploy, provider, topic, kind):
    with Redis() as redis:
        rescind = deploy(ONE_PARTITION, journal="kafka", blocklist=redis)
        node, topics, event = rescind.nodes[0], Topics(rescind), provider.event(kind, "jane")
        rescind.enforce(event)
        expected = verdicts(rescind, provider, "jane", "bystander")
        topics.truncate(topic)
        lane, start = f"{topic[0]}0", topics.start(topic)

        redis.command("FLUSHALL")
        eventually(lambda: f"projector.accept_missing = {{ {lane} = {start} }}" in node.log)
        assert verdicts(rescind, provider, "jane", "bystander") == ["blocklist_unavailable"] * 2
        assert re.search(r"^rescind_projector_missing\{.*\} 1$", rescind.admin.get("/metrics").text, re.MULTILINE)

        assert rescind.push(event).status == 202
        rescind.configure({"projector": {"accept_missing": {lane: start}}})
        assert node.terminate() == 0
        node.start().sync()
        assert verdicts(rescind, provider, "jane", "bystander") == expected
