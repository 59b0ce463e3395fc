"""Topics that are deleted, trimmed or mirrored, and offsets that are moved: enforced, or 503 with the remedy."""

import json

import pytest

from kit import Authority, Redis, eventually, now
from kit.acls import GuardedKafka
from kit.operating import (
    DISABLED,
    ONE_PARTITION,
    OPERATOR,
    UNAVAILABLE,
    faults,
    metric,
    never_permits,
    push_unprocessed,
    stop,
)
from kit.topics import DAY, NAMES, Topics


@pytest.mark.parametrize("blocklist", ["memory", "redis"])
def test_holds_is_deleted_and_made_again(deploy, provider, blocklist):
    rescind = deploy({"journal": {"partitions": 2}}, journal="kafka", blocklist=blocklist)
    rescind.enforce(provider.event("account-disabled", "jane", at=now() - 40 * DAY))
    stop(rescind)
    Topics(rescind).delete("holds")

    assert "is gone from a journal that is in use" in rescind.cli("topics", expect=1).stdout
    assert "rescind topics --recreate" in rescind.cli("run", expect=1).stderr
    rescind.cli("topics", "--recreate")
    assert any("`holds` has lost entries" in fault for fault in faults(rescind))
    assert any("commands missing from the topics: 1" in fault for fault in faults(rescind))

    gate = rescind.start("projector", "gate", wait=False)
    gate.await_trouble("`holds` has lost entries: `rescind run processor`")
    assert gate.verdicts(provider, "jane") == [UNAVAILABLE]
    processor = rescind.start("ingest", "processor")
    never_permits(gate, provider.token("jane"), until=DISABLED)
    gate.sync()
    assert gate.verdicts(provider, "bystander") == ["permit"]
    assert metric(processor, "rescind_reconciliation_differences_total", 'kind="command"') == 1
    rescind.cli("reconcile", "--check")


def test_holds_is_made_again_while_all_runs_and_a_frozen_gate_misses_that(deploy, provider):
    rescind = deploy(ONE_PARTITION, journal="kafka", start=False)
    rescind.start("ingest", "processor")
    gate = rescind.start("gate")
    rescind.enforce(*(provider.event("account-disabled", user) for user in ("a", "b", "c")))
    gate.freeze()
    Topics(rescind).delete("holds")
    rescind.cli("topics", "--recreate")
    eventually(lambda: rescind.push(provider.event("account-disabled", "d")).status == 202)
    eventually(lambda: Topics(rescind).end("holds") >= 4)
    gate.resume()

    for node in (gate, rescind.start("gate")):
        eventually(lambda it=node: it.admin.post("/v1/sync").status == 204, timeout=120)
        assert node.verdicts(provider, "a", "b", "c", "d", "bystander") == [*[DISABLED] * 4, "permit"]


@pytest.mark.parametrize("offsets", ["mirrored", "set by an operator", "none"])
def test_a_failover_to_a_mirror_whose_holds_lags(deploy, provider, offsets):
    primary = deploy(ONE_PARTITION, journal="kafka", blocklist="redis")
    for user in ("jane", "john"):
        primary.enforce(provider.event("account-disabled", user))
    stop(primary)
    mirror = deploy(ONE_PARTITION, journal="kafka", blocklist=primary.config["blocklist"], start=False)
    mirror.cli("topics")
    ours, theirs = Topics(primary), Topics(mirror)
    for topic in NAMES:
        ours.copy_to(theirs, topic, records=slice(1) if topic == "holds" else slice(None))
    if offsets == "mirrored":
        theirs.commit(ours.offsets())
    elif offsets == "set by an operator":
        theirs.reset_offsets("latest")

    fresh_gate = mirror.start(
        "gate", wait=False, env={"RESCIND_BLOCKLISTS__OWN__KIND": "memory", "RESCIND_GATE__BLOCKLIST": "own"}
    )
    fresh_gate.await_trouble("`rescind run processor`")
    node = mirror.start(wait=False)
    for gate in (fresh_gate, node):
        never_permits(gate, provider.token("john"), until=DISABLED)
        gate.sync()
        assert gate.verdicts(provider, "jane", "bystander") == [DISABLED, "permit"]
    assert len(mirror.cli_json("audit")) == 2
    assert theirs.end("outcomes") == 2, "no message is processed twice"


def test_the_processors_group_is_reset_to_latest(deploy, provider):
    rescind = deploy(journal="kafka", blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "jane"))
    push_unprocessed(rescind, provider.event("account-disabled", "john"))
    Topics(rescind).reset_offsets("latest")

    gate = rescind.start("projector", "gate", wait=False)
    gate.await_trouble("were not set by a processor")
    assert any("messages without an outcome: 1" in fault for fault in faults(rescind))
    rescind.start("processor")
    gate.sync()
    assert gate.verdicts(provider, "jane", "john", "bystander") == [DISABLED, DISABLED, "permit"]
    assert [entry["outcome"] for entry in rescind.cli_json("audit")] == ["applied", "applied"]


@pytest.mark.parametrize(
    "accident", [Topics.lose_offsets, lambda it: it.reset_offsets("earliest")], ids=["lost", "reset"]
)
def test_history_is_not_processed_again_when_the_offsets_go_back(deploy, provider, accident):
    rescind = deploy(OPERATOR | ONE_PARTITION, journal="kafka")
    mistake = provider.event("account-disabled", "jane")
    rescind.enforce(mistake, provider.event("recovery-activated", "john"))
    [entry] = rescind.cli_json("audit", "--subject", "jane")
    rescind.cli("release", "--undo", entry["id"], "--reason", "a test", "--wait")
    # Its provider sends it again, and this time it stands.
    rescind.enforce(mistake)
    push_unprocessed(rescind, provider.event("account-disabled", "joe"))
    outcomes = Topics(rescind).end("outcomes")

    accident(Topics(rescind))
    rescind.configure({"transmitters": {"idp": {"reactions": {"recovery-activated": "disable"}}}})
    rescind.start().sync()
    assert rescind.verdicts(provider, "jane", "john", "joe") == [DISABLED, "permit", DISABLED]
    assert Topics(rescind).end("outcomes") == outcomes + 1


def test_without_any_message_a_gate_needs_no_processor(deploy, provider):
    rescind = deploy(ONE_PARTITION, journal="kafka", start=False)
    rescind.cli("topics")
    Topics(rescind).write("commands", b"")
    assert rescind.start("gate").verdicts(provider, "jane") == ["permit"]


def test_received_is_made_again(deploy, provider):
    rescind = deploy(ONE_PARTITION, journal="kafka")
    rescind.enforce(provider.event("account-disabled", "jane"))
    push_unprocessed(rescind, provider.event("account-disabled", "lost"))
    topics = Topics(rescind)
    offsets = topics.offsets()
    topics.delete("received")
    rescind.cli("topics", "--recreate")
    push_unprocessed(rescind, provider.event("account-disabled", "john"))
    # As a broker that keeps a deleted topic's offsets would have them.
    topics.commit(offsets)

    node = rescind.start(wait=False)
    assert "rescind reconcile --accept" in node.await_trouble("`received` has lost messages")
    assert node.verdicts(provider, "lost") == [UNAVAILABLE]
    assert metric(node, "rescind_projector_blocked") == 1
    assert "Gates answer 503" in rescind.cli("reconcile", expect=1).stdout

    assert "Given up: `received` has lost messages" in rescind.cli("reconcile", "--accept").stdout
    node.sync()
    assert node.verdicts(provider, "jane", "john", "bystander") == [DISABLED, DISABLED, "permit"]
    # What is accepted stays so.
    stop(rescind)
    topics.lose_offsets()
    rescind.start().sync()
    assert not faults(rescind)


@pytest.mark.parametrize("with_offsets", [True, False], ids=["with offsets", "and the offsets are lost"])
def test_retention_takes_a_message_before_it_is_processed(deploy, provider, with_offsets):
    rescind = deploy(ONE_PARTITION, journal="kafka", blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "jane"))
    event = provider.event("account-disabled", "john")
    push_unprocessed(rescind, event)
    Topics(rescind).truncate("received")
    if not with_offsets:
        Topics(rescind).lose_offsets()

    node = rescind.start(wait=False)
    never_permits(node, provider.token("john"), until=UNAVAILABLE)
    assert "rescind reconcile --accept" in node.await_trouble("before they were processed")
    assert node.verdicts(provider, "john") == [UNAVAILABLE]
    assert node.push(event).status == 202
    rescind.cli("reconcile", "--accept")
    node.sync()
    assert node.verdicts(provider, "jane", "john", "bystander") == [DISABLED, DISABLED, "permit"]


@pytest.mark.parametrize("trimmed", [["waiting"], ["waiting", "received"]], ids=" and ".join)
def test_retention_takes_a_message_that_waits(deploy, provider, trimmed):
    rescind = deploy(ONE_PARTITION | {"transmitters": {"idp": {"authorization": "Bearer a-secret"}}}, journal="kafka")
    with provider.outage():
        provider.rotate()
        assert rescind.push(provider.event("account-disabled", "jane"), bearer="a-secret").status == 202
        eventually(lambda: [entry["outcome"] for entry in rescind.cli_json("audit")] == ["waiting"])
        stop(rescind)
    for topic in trimmed:
        Topics(rescind).truncate(topic)

    node = rescind.start(wait=False)
    if "received" in trimmed:
        node.await_trouble("while they were waiting")
        assert node.verdicts(provider, "jane") == [UNAVAILABLE]
    else:
        node.wait_ready().sync()
        assert node.verdicts(provider, "jane", "bystander") == [DISABLED, "permit"]


def test_retention_takes_a_message_that_waits_while_all_runs(deploy, provider):
    rescind = deploy(ONE_PARTITION | {"transmitters": {"idp": {"authorization": "Bearer a-secret"}}}, journal="kafka")
    with provider.outage():
        provider.rotate()
        assert rescind.push(provider.event("account-disabled", "jane"), bearer="a-secret").status == 202
        eventually(lambda: Topics(rescind).end("waiting") == 1)
        Topics(rescind).truncate("waiting")
        eventually(lambda: Topics(rescind).end("waiting") == 2, "the message to be parked again")
    rescind.sync()
    assert rescind.verdicts(provider, "jane") == [DISABLED]


def test_retention_of_what_is_settled_is_no_accident(deploy, provider):
    rescind = deploy(OPERATOR | ONE_PARTITION, journal="kafka")
    rescind.enforce(provider.event("account-disabled", "jane"))
    rescind.cli("release", "--undo", "0" * 28, "--reason", "a typo", "--wait", expect=1)
    topics = Topics(rescind)
    eventually(lambda: json.loads(topics.offsets()[0].metadata)["extent"]["waiting_open"] == 2)
    for topic in ("received", "waiting", "outcomes"):
        topics.truncate(topic)
    stop(rescind)
    rescind.start().sync()
    stop(rescind)
    assert not any("reconciling" in node.log for node in rescind.nodes)

    topics.lose_offsets()
    assert rescind.start().verdicts(provider, "jane", "bystander") == [DISABLED, "permit"]


def test_a_hold_of_long_ago_survives_the_trimming_of_holds(deploy, provider):
    with Redis() as redis:
        rescind = deploy(ONE_PARTITION, journal="kafka", blocklist=redis)
        rescind.enforce(provider.event("account-disabled", "jane", at=now() - 40 * DAY))
        stop(rescind)
        Topics(rescind).truncate("holds")
        redis.command("FLUSHALL")
        assert "rescind reconcile" in rescind.start(wait=False).await_trouble("accept_missing = { h0 = 1 }")

        assert "accept_missing = { h0 = 1 }" in rescind.cli("reconcile", "--accept", expect=1).stdout
        stop(rescind)
        rescind.configure({"projector": {"accept_missing": {"h0": 1}}})
        assert rescind.start().verdicts(provider, "jane", "bystander") == [DISABLED, "permit"]


def test_holds_that_are_older_than_every_outcome_are_a_loss(deploy, provider):
    rescind = deploy(ONE_PARTITION, journal="kafka")
    rescind.enforce(provider.event("account-disabled", "jane"))
    stop(rescind)
    topics = Topics(rescind)
    for topic in ("received", "outcomes"):
        topics.truncate(topic)
    topics.delete("holds")
    rescind.cli("topics", "--recreate")

    node = rescind.start(wait=False)
    assert "rescind reconcile --accept" in node.await_trouble("cannot be written again")
    assert node.verdicts(provider, "jane") == [UNAVAILABLE]


def test_an_entry_that_was_deleted_from_the_blocklist_is_reported_and_written_again(deploy, provider):
    with Redis() as redis, redis.client() as client:
        rescind = deploy(blocklist=redis)
        rescind.enforce(provider.event("account-disabled", "jane"))
        for shard in client.scan_iter():
            for field in set(client.hkeys(shard)) - {"checkpoint"}:
                client.hdel(shard, field)

        assert faults(rescind) == ["entries missing from the blocklist `default`: 1: run `rescind reconcile`"]
        [found] = rescind.cli_json("reconcile", "--check", expect=1)
        assert (found["blocklists"]["default"]["lacking"], found["mended"]) == (1, False)
        rescind.cli("reconcile")
        assert rescind.verdicts(provider, "jane") == [DISABLED]
        assert not faults(rescind)


def test_the_released_acls_serve_for_an_upgrade_and_an_accident_names_the_missing_one(deploy, provider, tmp_path):
    with GuardedKafka(Authority(tmp_path)) as kafka:
        rescind = deploy(ONE_PARTITION, journal=kafka)
        rescind.enforce(provider.event("account-disabled", "jane"))
        stop(rescind)
        kafka.grant_released_rights(rescind.prefix)
        # What a processor without seals leaves behind: a bare offset, and a tick without a trace.
        topics = Topics(rescind)
        topics.reset_offsets("latest")
        topics.write("commands", b"")
        ingest, processor, gate = (
            rescind.start(role, env=kafka.login(role)) for role in ("ingest", "processor", "gate")
        )
        rescind.enforce(provider.event("account-disabled", "john"))
        assert gate.verdicts(provider, "jane", "john", "bystander") == [DISABLED, DISABLED, "permit"]
        eventually(lambda: "grant the processor Read on it" in processor.log)

        assert processor.terminate() == 0
        assert ingest.push(provider.event("account-disabled", "joe")).status == 202
        topics.lose_offsets()
        processor.start()
        gate.await_trouble(f"--operation Read --topic {rescind.prefix}.outcomes")
        kafka.grant("processor", "READ", f"{rescind.prefix}.outcomes")
        never_permits(gate, provider.token("joe"), until=DISABLED)
