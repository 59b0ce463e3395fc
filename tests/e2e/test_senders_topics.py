"""A sender's own Kafka topic, on the days when it is not as it should be."""

import json

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import ResourceType

from kit import Authority, eventually, kafka_admin, now
from kit.acls import GuardedKafka
from kit.health import Connector
from kit.operating import DISABLED, ONE_PARTITION, faults, metric, stop
from kit.topics import SendersTopic

PURGED = "account_purged"
SCHEMA_ID = b"\0\0\0\0\x07"


def signal(user, kind="retirement"):
    return {"identity_id": user, "signal_type": kind, "source": "siem"}


def reading(deploy, topic, **options):
    config = {"clients": {"soc": {"may": ["signal"]}}, "streams": {"soc": {"topic": topic.name}}}
    rescind = deploy(ONE_PARTITION | config, **{"journal": "kafka"} | options)
    return rescind, Connector(rescind, "stream", "soc")


def are_purged(rescind, provider, *users):
    eventually(lambda: set(rescind.verdicts(provider, *users)) == {PURGED})


@pytest.mark.parametrize("meanwhile", ["running", "frozen", "stopped"])
def test_a_topic_that_is_made_again_is_read_from_its_start(deploy, provider, kafka, meanwhile):
    topic = SendersTopic(kafka)
    topic.publish(signal("old-0"), signal("old-1"))
    rescind, stream = reading(deploy, topic)
    node = rescind.nodes[0]
    are_purged(rescind, provider, "old-0", "old-1")
    stream.becomes_healthy()

    {"running": lambda: None, "frozen": node.freeze, "stopped": node.terminate}[meanwhile]()
    topic.delete()
    topic.create()
    users = [f"new-{number}" for number in range(4)]
    topic.publish(*map(signal, users))
    {"running": lambda: None, "frozen": node.resume, "stopped": node.start}[meanwhile]()
    are_purged(rescind, provider, *users)
    stream.becomes_healthy()
    # Kafka deletes a topic's offsets with it, so to a new process the group is new too.
    assert meanwhile == "stopped" or "was deleted and made again" in stream.findings()


def test_a_signal_that_is_read_again_keeps_its_time(deploy, provider, kafka):
    topic, published = SendersTopic(kafka), now() - 300
    topic.publish(signal("jane", "session_revoked"), at=published)
    topic.publish(signal("john", "session_revoked"), at=now() + 600)
    rescind, stream = reading(deploy, topic)

    def verdicts():
        return [rescind.verdict(provider.token("jane", iat=iat)) for iat in (published, published + 1)]

    eventually(lambda: rescind.verdict(provider.token("john")) == "subject_revoked")
    assert verdicts() == ["subject_revoked", "permit"]
    assert rescind.verdict(provider.token("john", iat=now() + 2)) == "permit", "never later than its arrival"
    assert "message.timestamp.type=LogAppendTime" in stream.findings()

    stop(rescind)
    group, admin = f"{rescind.prefix}.stream.soc", kafka_admin(kafka)
    eventually(lambda: admin.delete_consumer_groups([group])[group].result() is None, ignore=(KafkaException,))
    topic.publish(signal("marker"))
    rescind.nodes[0].start()
    are_purged(rescind, provider, "marker")
    assert verdicts() == ["subject_revoked", "permit"]
    assert "made again" not in stream.findings()


def test_what_a_serializer_wraps_is_read_and_what_is_of_no_use_is_shown(deploy, provider, kafka):
    signals, sets = (SendersTopic(kafka, **{"message.timestamp.type": "LogAppendTime"}) for _ in range(2))
    rescind, stream = reading(deploy, signals, start=False)
    rescind.configure({"streams": {"idp": {"topic": sets.name}}})
    signals.publish(SCHEMA_ID + json.dumps(signal("jane")).encode())
    sets.publish(SCHEMA_ID + json.dumps(provider.event("account-disabled", "john")).encode())
    node = rescind.start()
    eventually(lambda: rescind.verdicts(provider, "jane", "john") == [PURGED, DISABLED])
    assert stream.becomes_healthy().check()["findings"] == []

    avro = SCHEMA_ID + b"\x08joan\x14retirement"
    signals.publish(avro, avro)
    stream.is_found_out("what it brought last was refused")
    signals.publish(signal("joan"))
    stream.becomes_healthy()
    assert "passed over 2 records, the last at offset 2 of partition 0" in stream.findings()
    assert metric(node, "rescind_ingest_messages_total", 'result="invalid_request",source="clients.soc"') == 2


def test_a_deleted_topic_is_not_healthy(deploy, kafka):
    topic = SendersTopic(kafka)
    _, stream = reading(deploy, topic)
    stream.becomes_healthy()
    topic.delete()
    stream.is_found_out("does not exist")


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with GuardedKafka(Authority(tmp_path_factory.mktemp("ca"))) as kafka:
        yield kafka


def start_as(role, rescind, kafka, **options):
    """The other roles run as the superuser, and the doctor as this role."""
    rescind.cli("topics")
    kafka.grant_released_rights(rescind.prefix)
    node = rescind.start(role, env=kafka.login(role), **options)
    rescind.start(*({"ingest", "processor", "gate"} - {role}))
    return node


def test_a_stream_that_is_denied_its_group_or_its_topic_is_not_healthy(deploy, provider, guarded):
    topic = SendersTopic(guarded.brokers)
    rescind, stream = reading(deploy, topic, journal=guarded, start=False)
    group = ("ingest", "READ", f"{rescind.prefix}.stream.soc", ResourceType.GROUP)
    guarded.grant("ingest", "DESCRIBE", topic.name)
    guarded.grant("ingest", "READ", topic.name)
    checks = rescind.cli_json("doctor", env=guarded.login("ingest"), expect=1)
    [check] = [it for it in checks if it["area"] == "stream"]
    assert "deny the consumer group" in check["findings"][0]["problem"]

    start_as("ingest", rescind, guarded)
    stream.is_found_out("grant Read on that group")
    guarded.grant(*group)
    topic.publish(signal("jane"))
    are_purged(rescind, provider, "jane")
    stream.becomes_healthy()

    guarded.withdraw(*group)
    stream.is_found_out("grant Read on that group")
    guarded.grant(*group)
    stream.becomes_healthy()
    guarded.withdraw("ingest", "READ", topic.name)
    stream.is_found_out("grant Read on that topic")


def test_an_action_that_is_denied_its_group_is_not_healthy(deploy, provider, web, guarded):
    hook = {"kind": "webhook", "url": web.route("POST", "/hook", 204), "json": {"user": "{user}"}}
    rescind = deploy(ONE_PARTITION | {"actions": {"app": hook, "siem": hook}}, journal=guarded, start=False)
    action, group = Connector(rescind, "action", "app"), f"{rescind.prefix}.action.app"
    guarded.grant("projector", "READ", f"{rescind.prefix}.action.siem", ResourceType.GROUP)
    start_as("projector", rescind, guarded)
    action.is_found_out(f"deny the consumer group {group}")
    rescind.env = guarded.login("projector")
    assert any(fault.startswith("action.app: Kafka's ACLs deny") for fault in faults(rescind))
    rescind.env = {}

    # Describe lets it find the group, and not join it.
    guarded.grant("projector", "DESCRIBE", group, ResourceType.GROUP)
    rescind.nodes[0].restart()
    action.is_found_out(f"deny the consumer group {group}")
    guarded.grant("projector", "READ", group, ResourceType.GROUP)
    action.becomes_healthy()
    rescind.enforce(provider.event("account-disabled", "jane"))
    eventually(lambda: len(web.requests) == 2)

    guarded.withdraw("projector", "WRITE", f"{rescind.prefix}.dead-letters")
    guarded.grant("projector", "DESCRIBE", f"{rescind.prefix}.outcomes")
    guarded.withdraw("projector", "READ", f"{rescind.prefix}.outcomes")
    action.is_found_out("grant Read on that topic")


def test_a_stream_is_not_healthy_while_kafka_hangs(deploy, guarded):
    _, stream = reading(deploy, SendersTopic(guarded.brokers), journal=guarded)
    stream.becomes_healthy()
    guarded.freeze()
    try:
        stream.is_found_out("check that Kafka is up")
    finally:
        guarded.resume()
    stream.becomes_healthy()
