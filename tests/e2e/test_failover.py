"""Roles in processes of their own, which die, stop, and keep different blocklists."""

import pytest

from faults.checker import violations
from faults.workload import Workload
from kit import eventually, kafka_admin
from kit.servers.kafka import group_assignments


def test_a_killed_processor_and_projector_are_replaced_in_mid_stream(deploy, provider, kafka):
    rescind = deploy(journal="kafka", blocklist="redis", start=False)
    rescind.cli("topics")
    ingest, gate, *consumers = rescind.start_apart("ingest", "gate", *["processor", "projector"] * 2)

    def is_shared(group):
        return sum(map(bool, group_assignments(kafka, f"{rescind.prefix}.{group}"))) == 2

    eventually(lambda: is_shared("processor") and is_shared("projector.default"))
    with Workload(provider, [ingest], [("gate", gate, "default")], seed=1, push_rate=40, check_rate=40) as workload:
        workload.await_recovery()
        for node in consumers[:2]:
            node.kill()
        workload.await_recovery()
    workload.check_everything()

    assert workload.acknowledged == len(workload.history.pushes)
    assert not violations(workload.history)


@pytest.mark.parametrize("role", ["processor", "projector"])
def test_a_stopped_stage_makes_the_gate_stale(deploy, provider, role):
    gate = {"max_staleness": "2s", "routes": [{"path": "/admin", "sensitive": True}]}
    rescind = deploy({"gate": gate}, journal="kafka", blocklist="redis", start=False)
    stage = rescind.start(role, wait=False)
    rescind.start(*{"ingest", "processor", "projector", "gate"} - {role})
    jane, john, bystander = map(provider.token, ("jane", "john", "bystander"))
    rescind.enforce(provider.event("account-disabled", "jane"))

    assert stage.terminate() == 0
    assert rescind.push(provider.event("account-disabled", "john")).status == 202
    eventually(lambda: rescind.verdict(john, "/admin") == "blocklist_stale")
    assert rescind.verdict(jane, "/admin") == "account_disabled"
    assert rescind.verdict(bystander, "/other") == "permit"

    stage.start()
    rescind.sync()
    assert rescind.verdict(john, "/admin") == "account_disabled"
    eventually(lambda: rescind.verdict(bystander, "/admin") == "permit")


@pytest.mark.parametrize("blocklist", ["memory", "redis", "hazelcast"])
@pytest.mark.parametrize("journal", ["embedded", "kafka"])
def test_any_journal_works_with_any_blocklist_across_a_restart(deploy, provider, journal, blocklist):
    rescind = deploy(journal=journal, blocklist=blocklist)
    rescind.enforce(provider.event("account-disabled", "jane"))
    assert rescind.push(provider.event("session-revoked", "john")).status == 202

    assert rescind.nodes[0].terminate() == 0
    rescind.nodes[0].start().sync()
    verdicts = [rescind.verdict(provider.token(user)) for user in ("jane", "john", "bystander")]
    assert verdicts == ["account_disabled", "subject_revoked", "permit"]


def test_each_target_has_its_own_group_and_waits_for_no_other(deploy, provider, kafka, hazelcast):
    rescind = deploy(journal="kafka", blocklist="redis", start=False)
    rescind.configure({"blocklists": {"west": {"kind": "hazelcast", "members": hazelcast, "prefix": rescind.prefix}}})
    rescind.cli("topics")
    west_projector = rescind.start("projector", "--target", "west", wait=False)
    west = rescind.start("gate", wait=False, env={"RESCIND_GATE__BLOCKLIST": "west"})
    east = rescind.start("ingest", "processor", "projector", "gate", "--target", "default")
    west.wait_ready()
    token = provider.token("jane")

    assert west_projector.terminate() == 0
    east.enforce(provider.event("account-disabled", "jane"))
    assert (east.verdict(token), west.verdict(token)) == ("account_disabled", "permit")

    west_projector.start()
    west.sync()
    assert west.verdict(token) == "account_disabled"
    admin = kafka_admin(kafka)
    groups = {group.group_id for group in admin.list_consumer_groups().result().valid}
    assert {f"{rescind.prefix}.projector.{name}" for name in ("default", "west")} <= groups


def test_an_unknown_target_stops_the_start(deploy):
    assert "north" in deploy(start=False).cli("run", "projector", "--target", "north", expect=2).stderr
