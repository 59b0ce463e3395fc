"""Rollouts, in which processes run different configurations or releases side by side."""

import json

import pytest

from kit import eventually, now
from kit.operating import DISABLED, ONE_PARTITION, OPERATOR, UNAVAILABLE, faults, never_permits, stop
from kit.topics import DAY, Topics

SENSITIVE = {"gate": {"max_staleness": "1s", "routes": [{"path": "/pay", "sensitive": True}]}}


def outcomes(rescind):
    return [entry["outcome"] for entry in rescind.cli_json("audit")]


def with_an_older_processor(deploy, changes, config=None):
    """Returns the deployment, and its processor, which has yet to hear of `changes`."""
    rescind = deploy(config, start=False)
    older = rescind.start("processor")
    rescind.configure(changes)
    rescind.start("ingest", "gate")
    return rescind, older


def test_a_new_transmitters_event_waits_for_a_processor_that_knows_it(deploy, provider, partner):
    added = {"transmitters": {"hr": partner.as_transmitter(speaks_for=["corp"])}}
    rescind, older = with_an_older_processor(deploy, added, SENSITIVE)
    assert rescind.push(partner.event("account-disabled", provider.user("jane")), "hr").status == 202
    eventually(lambda: rescind.verdict(provider.token("jane"), "/pay") == "blocklist_stale")
    assert outcomes(rescind) == ["waiting"]
    eventually(lambda: any("run a processor whose configuration has that sender" in it for it in faults(rescind)))

    older.restart()
    rescind.sync()
    assert rescind.verdict(provider.token("jane"), "/pay") == DISABLED
    assert rescind.verdict(provider.token("bystander"), "/") == "permit"
    assert outcomes(rescind) == ["applied"]


def test_an_event_reaches_the_old_issuers_at_once_and_a_new_one_after_the_rollout(deploy, provider, partner):
    added = {"issuers": {"new": partner.as_issuer()}, "transmitters": {"idp": {"speaks_for": ["corp", "new"]}}}
    rescind, older = with_an_older_processor(deploy, added)
    assert rescind.push(provider.event("account-disabled", "jane")).status == 202
    eventually(lambda: rescind.verdict(provider.token("jane")) == DISABLED)
    assert outcomes(rescind) == ["waiting"]

    older.restart()
    rescind.sync()
    assert rescind.verdicts(partner, "jane", "bystander") == [DISABLED, "permit"]


def test_an_older_processor_applies_the_reactions_kinds_and_lifetimes_of_the_ingest(deploy, provider):
    changes = {
        "issuers": {"corp": {"max_token_lifetime": "7d", "claims": {"tenant": "tid"}}},
        "transmitters": {"idp": {"reactions": {"recovery-activated": "disable"}}},
    }
    rescind, _ = with_an_older_processor(deploy, changes)
    tenant = {"format": "complex", "tenant": {"format": "opaque", "id": "acme"}}
    rescind.enforce(
        provider.event("recovery-activated", "jane"),
        provider.event("session-revoked", tenant),
        provider.event("credential-change", "john", at=now() - 2 * DAY, credential_type="password"),
    )
    assert rescind.verdict(provider.token("jane")) == DISABLED
    assert rescind.verdict(provider.token("joe", tid="acme")) == "subject_revoked"
    [entry] = rescind.cli_json("audit", "--subject", "john")
    assert entry["outcome"] == "applied"
    # Earlier revocations were made for a day, so nothing can be said of a longer token yet.
    assert rescind.verdict(provider.token("bystander", exp=now() + 6 * DAY)) == UNAVAILABLE
    assert rescind.verdict(provider.token("bystander")) == "permit"


def test_a_renamed_sender_keeps_its_messages_its_url_and_its_holds(deploy, provider):
    rescind = deploy(start=False)
    old_ingest, older = rescind.start("ingest"), rescind.start("processor")
    gate = rescind.start("gate")
    rescind.enforce(provider.event("account-disabled", "jane", at=now() - 60))
    renamed = provider.as_transmitter(former_names=["idp"])
    rescind.configure({"transmitters": {"idp": None, "okta": renamed}})
    new_ingest = rescind.start("ingest")
    assert new_ingest.push(provider.event("account-disabled", "john"), "okta").status == 202
    eventually(lambda: outcomes(rescind) == ["applied", "waiting"])

    older.restart()
    assert old_ingest.push(provider.event("account-disabled", "joe", at=now() - 60)).status == 202
    gate.sync()
    assert gate.verdicts(provider, "jane", "john", "joe") == [DISABLED] * 3
    for user, url in (("jane", "okta"), ("joe", "idp")):
        assert new_ingest.push(provider.event("account-enabled", user, at=now() - 30), url).status == 202
    gate.sync()
    assert gate.verdicts(provider, "jane", "john", "joe") == ["permit", DISABLED, "permit"]


def test_a_former_name_cannot_be_another_senders(deploy, partner):
    added = {"transmitters": {"hr": partner.as_transmitter(speaks_for=["corp"], former_names=["idp"])}}
    complaint = deploy(added, start=False).cli("run", expect=2).stderr
    assert 'transmitters.hr.former_names: "idp" is already a name of transmitters.idp' in complaint


def test_the_messages_of_a_sender_that_was_removed_can_be_given_up(deploy, provider):
    rescind = deploy(OPERATOR, start=False)
    ingest = rescind.start("ingest")
    assert ingest.push(provider.event("account-disabled", "jane")).status == 202
    stop(rescind)
    rescind.configure({"transmitters": {"idp": None}})
    rescind.start()
    eventually(lambda: outcomes(rescind) == ["waiting"])

    assert "Given up: 1 message" in rescind.cli("reconcile", "--accept").stdout
    rescind.sync()
    assert outcomes(rescind) == ["rejected"]


def test_a_message_of_a_later_release_waits_and_holds_up_no_other(deploy, provider):
    rescind = deploy(ONE_PARTITION | SENSITIVE, journal="kafka")
    message = {"v": 2, "id": "0" * 28, "body": {"new": "jane"}}
    Topics(rescind).write("received", json.dumps(message))
    assert rescind.push(provider.event("account-disabled", "john")).status == 202
    eventually(lambda: rescind.verdict(provider.token("john"), "/") == DISABLED)
    eventually(lambda: rescind.verdict(provider.token("jane"), "/pay") == "blocklist_stale")
    [parked] = Topics(rescind).read("waiting")
    assert json.loads(parked.value())["parked"]["message"] == message
    assert "--accept" in rescind.start("gate", wait=False).await_trouble("is of a later release")

    rescind.cli("reconcile", "--accept")
    rescind.sync()


def test_a_command_of_a_later_release_keeps_the_blocklist_incomplete(deploy, provider):
    rescind = deploy(ONE_PARTITION, journal="kafka", blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "jane"))
    topics = Topics(rescind)
    command = json.loads(topics.read("holds")[0].value())
    command["fields"][0]["fact"] = "a-new-fact"
    topics.write("holds", json.dumps(command))
    rescind.await_trouble(
        "later release's command: upgrade, or pass over it with projector.accept_missing = { h0 = 2 }"
    )
    assert rescind.verdicts(provider, "bystander") == [UNAVAILABLE]

    stop(rescind)
    rescind.configure({"projector": {"accept_missing": {"h0": 2}}})
    assert rescind.start().verdicts(provider, "jane", "bystander") == [DISABLED, "permit"]


@pytest.mark.parametrize(("journal", "blocklist"), [("embedded", "memory"), ("kafka", "redis")])
def test_raising_max_token_lifetime_revives_no_revoked_token(deploy, provider, journal, blocklist):
    rescind = deploy({"issuers": {"corp": {"max_token_lifetime": "2h"}}}, journal=journal, blocklist=blocklist)
    revoked, bystander = (provider.token(user, iat=now() - DAY, exp=now() + DAY) for user in ("jane", "john"))
    rescind.enforce(provider.event("session-revoked", provider.jwt_id(revoked), at=now() - DAY // 2))
    assert rescind.verdict(revoked) == "invalid_token"

    rescind.configure({"issuers": {"corp": {"max_token_lifetime": "7d"}}})
    gate = rescind.start("gate")
    assert (gate.verdict(revoked), gate.verdict(provider.token("john"))) == (UNAVAILABLE, "permit")
    rescind.nodes[0].restart(wait=False)
    never_permits(gate, revoked, until="token_revoked")
    assert gate.verdict(bystander) == "permit"


def test_a_revocation_that_had_expired_by_an_undo_comes_back_with_a_higher_lifetime(deploy, provider):
    rescind = deploy(OPERATOR | {"issuers": {"corp": {"max_token_lifetime": "2h"}}})
    rescind.enforce(provider.event("credential-change", "jane", at=now() - DAY // 2, credential_type="password"))
    [mistake] = rescind.cli_json("revoke", "--user", "jane", "--hold", "--reason", "a test")
    rescind.cli("release", "--undo", mistake["id"], "--reason", "a test", "--wait")

    rescind.configure({"issuers": {"corp": {"max_token_lifetime": "7d"}}})
    node = rescind.nodes[0].restart(wait=False)
    never_permits(node, provider.token("jane", iat=now() - DAY, exp=now() + DAY), until="token_outdated")


def test_a_gate_that_has_never_had_keys_is_not_ready_unless_it_is_an_ingest_too(deploy, provider):
    rescind = deploy()
    with provider.outage():
        gate = rescind.start("gate", wait=False)
        rescind.start("ingest", "gate")
        eventually(lambda: gate.await_trouble("no issuer's keys").count("\n") == 1)
    assert gate.wait_ready().verdict(provider.token("jane")) == "permit"
    with provider.outage():
        assert gate.admin.get("/readyz").status == 200


def test_a_key_outage_that_ends_with_an_empty_set_rejects_nothing(deploy, provider):
    rescind = deploy({"transmitters": {"idp": {"authorization": "Bearer a-secret"}}})
    with provider.outage():
        provider.rotate()
        assert rescind.push(provider.event("account-disabled", "jane"), bearer="a-secret").status == 202
        keys, provider.keys = provider.keys, []
    asked = len(provider.requests_to(provider.jwks_path))
    eventually(lambda: len(provider.requests_to(provider.jwks_path)) >= asked + 3)
    assert outcomes(rescind) == ["waiting"]

    provider.keys = keys
    rescind.sync()
    assert rescind.verdicts(provider, "jane") == [DISABLED]


def test_past_the_stale_limit_only_routes_that_fail_open_permit(deploy, provider):
    routes = [{"path": "/news", "fail_open": True}]
    rescind = deploy({"gate": {"stale_limit": "3s", "routes": routes}}, start=False)
    rescind.start("ingest", "gate", wait=False)
    processor = rescind.start("processor")
    rescind.node("gate").wait_ready()
    rescind.enforce(provider.event("account-disabled", "jane"))
    processor.freeze()
    assert rescind.push(provider.event("account-disabled", "john")).status == 202

    eventually(lambda: rescind.verdict(provider.token("john"), "/") == "blocklist_stale")
    assert rescind.verdict(provider.token("jane"), "/") == DISABLED
    assert "Rescind-Failed-Open" in rescind.check(provider.token("john"), "/news").headers
    processor.resume()
    eventually(lambda: rescind.verdict(provider.token("bystander"), "/") == "permit")


def test_a_file_of_3000_orders_is_undone_while_bystanders_are_served(deploy, provider):
    config = OPERATOR | {"gate": {"routes": [{"path": "/pay", "sensitive": True}]}}
    rescind = deploy(config, journal="kafka", blocklist="redis")
    users = [f"user-{number}" for number in range(3000)]
    (rescind.folder / "leavers.txt").write_text("\n".join(["user", *users]))
    receipts = rescind.cli_json("revoke", "--file", "leavers.txt", "--hold", "--reason", "the wrong file", "--wait")
    rescind.enforce(provider.event("session-revoked", users[0]))

    rescind.cli("release", *(f"--undo={receipt['id']}" for receipt in receipts), "--reason", "a mistake")
    bystander, last = provider.token("bystander"), provider.token(users[-1])

    def is_undone():
        if (verdict := rescind.verdict(bystander, "/pay")) != "permit":
            pytest.fail(f"a bystander got {verdict}")
        return rescind.verdict(last, "/pay") == "permit"

    eventually(is_undone)
    rescind.sync()
    assert rescind.cli_json("holds") == []
    assert rescind.verdict(provider.token(users[0]), "/") == "subject_revoked"
