"""An incident from end to end: events arrive, the keys rotate, the cache is lost, and the auditor comes."""

import pytest

from kit import Redis, fresh, now, subjects

OPERATOR = {"clients": {"ops": {"secret": "an-operators-long-secret", "may": ["operate"]}}}


@pytest.mark.parametrize("journal", ["embedded", "kafka"])
def test_every_tool_gives_the_right_answer_after_an_incident(deploy, provider, journal):
    with Redis() as redis:
        rescind = deploy(OPERATOR, journal=journal, blocklist=redis)
        jane = provider.token("jane")

        # Events arrive: one of them twice, and one about a tenant, which no claim is mapped to.
        established = provider.event("session-established", "jane")
        disabled = provider.event("account-disabled", "jane", reason="hijacking")
        offboarded = provider.event("sessions-revoked", subjects.compound(tenant="acme"))
        for event in (established, disabled, disabled, offboarded):
            rescind.enforce(event)
        rescind.cli("revoke", "--session", "stolen", "--reason", "seen abroad", "--operator", "oncall", "--wait")

        # The keys rotate.
        old_key = provider.rotate()
        provider.withdraw(old_key)
        rescind.enforce(provider.event("account-purged", "joe"))
        assert rescind.cli_json("replay", "drift") == [
            {"drifted": 0, "matching": 3, "in_flight": 0, "incomplete_shards": 0}
        ]

        # The cache is lost, and so is the service.
        rescind.nodes[0].terminate()
        redis.command("FLUSHALL")

        timeline = rescind.cli_json("audit")
        assert [(it["events"][0]["name"], it["cause"], it["repeat"]) for it in timeline] == [
            ("session-established", "recorded", False),
            ("account-disabled", "enforced", False),
            ("account-disabled", "enforced", True),
            ("sessions-revoked", "unmatchable", False),
            ("revoke", "enforced", False),
            ("account-purged", "enforced", False),
        ]
        assert timeline[1]["events"][0]["reason"] == "hijacking"
        assert [effect["effect"] for effect in timeline[1]["effects"]] == ["sessions_ended", "disabled"]

        asked = len(provider.requests)
        [verified] = rescind.cli_json("audit", "--verify")
        assert len(provider.requests) == asked
        assert (verified["verified"], verified["altered"], verified["unsigned"]) == (5, 0, {"orders": 1})
        assert [(key["kid"], key["messages"]) for key in verified["keys"]] == [(old_key.kid, 4), (provider.key.kid, 1)]

        [before], [after] = (rescind.cli_json("explain", jane, "--at", entry["time"]) for entry in timeline[:2])
        assert (before["verdict"], after["verdict"]) == ("permit", "account_disabled")
        assert [(link["id"], link["refuses"]) for link in after["chain"]] == [(timeline[1]["id"], True)]
        assert "not published now" in after["notes"][0]
        [today] = rescind.cli_json("explain", jane)
        assert (today["verdict"], today["otherwise"]) == ("invalid_token", "account_disabled")

        *lost, summary = rescind.cli_json("replay", "drift", expect=1)
        assert sorted((it["drift"], it["anchor"]["id"]) for it in lost) == [
            ("missing", "jane"),
            ("missing", "joe"),
            ("missing", "stolen"),
        ]
        assert summary["incomplete_shards"] > 0

        # A gate trusts the rebuilt blocklist with no projector running.
        assert "live" in rescind.cli("replay", "rebuild", "--prefix", rescind.prefix, expect=2).stderr
        prefix = fresh("rebuilt")
        rescind.cli("replay", "rebuild", "--prefix", prefix)
        rescind.configure({"blocklist": {"prefix": prefix}, "gate": {"max_staleness": "10m"}})
        gate = rescind.start("gate")
        tokens = [provider.token("jane"), provider.token("joe"), provider.token("ann", sid="stolen")]
        assert [gate.verdict(it) for it in tokens] == ["account_disabled", "account_purged", "session_revoked"]

        # The configuration is mended, a projector takes over, and what had no effect is sent again.
        rescind.configure({"issuers": {"corp": {"claims": {"tenant": "tid"}}}})
        change, compared = rescind.cli_json("replay", "compare")
        assert (change["then"]["cause"], change["today"]["cause"]) == ("unmatchable", "enforced")
        assert compared == {"different": 1, "same": 4, "unverifiable": 0}
        gate.terminate()
        rescind.start()
        tenant = provider.token("bob", tid="acme", iat=now() - 600)

        assert rescind.cli_json("replay", "resend")[-1]["messages"] == 1
        rescind.sync()
        assert rescind.verdict(tenant) == "permit"
        rescind.cli("replay", "resend", "--send")
        rescind.sync()
        assert rescind.verdict(tenant) == "subject_revoked"
        assert rescind.cli_json("replay", "resend", "--send")[-1]["messages"] == 0
        assert rescind.cli_json("replay", "compare")[-1]["different"] == 0
        assert rescind.cli_json("replay", "drift")[-1]["matching"] == 4
        assert rescind.cli_json("audit", "--verify")[-1]["verified"] == 6
