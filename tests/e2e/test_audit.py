"""`rescind audit`, `explain` and `replay`, one property at a time. test_incident.py plays them together."""

import contextlib
import csv
import json
import sqlite3

import pytest

from kit import Redis, eventually, fresh, now, subjects
from kit.keys import b64url, decode_jwt

SOC = ("soc", "a-security-tools-secret")
CONFIG = {
    "clients": {"soc": {"secret": SOC[1], "may": ["signal"]}},
    "gate": {"routes": [{"path": "/admin", "max_risk": "low"}]},
}
THIN = {"transmitters": {"idp": {"authorization": "Bearer push", "verify": "processor"}}}
PUSH = {"Authorization": "Bearer push"}


@pytest.fixture(scope="module")
def rescind(module_deploy):
    return module_deploy(CONFIG)


@contextlib.contextmanager
def database(rescind):
    with contextlib.closing(sqlite3.connect(rescind.folder / "data" / "journal.sqlite")) as connection, connection:
        yield connection


def test_each_filter_narrows_the_timeline(rescind, module_provider):
    user = f"{fresh()}@example.com"
    rescind.enforce(module_provider.event("account-disabled", subjects.email(user.upper())))
    rescind.enforce(module_provider.event("session-presented", user))
    rescind.enforce(module_provider.event("account-purged", {"format": "iss_sub", "iss": "https://other", "sub": user}))
    signal = {"identity_id": user, "signal_type": "identity_compromised", "source": "edr"}
    assert rescind.ingest.post("/v1/signals", json=signal, basic=SOC).status == 202
    rescind.sync()
    everything = rescind.cli_json("audit", "--subject", user)
    assert len(everything) == 4

    def found(*flags):
        return [everything.index(entry) for entry in rescind.cli_json("audit", "--subject", user, *flags)]

    assert found("--transmitter", "idp") == [0, 1, 2]
    assert found("--client", "soc") == [3]
    assert found("--event", "account-disabled", "--event", "account-purged") == [0, 2]
    assert found("--outcome", "rejected") == found("--outcome", "foreign_subject") == [2]
    assert found("--message", everything[1]["id"]) == [1]
    assert found("--since", everything[1]["time"], "--outcome", "applied") == [3]
    assert found("--until", "2h") == []
    assert found("--since", "2h") == [0, 1, 2, 3]
    for mistake in (["--event", "acount-disabled"], ["--outcome", "fine"], ["--since", "yesterday"]):
        rescind.cli("audit", *mistake, expect=2)


def test_outside_text_steers_no_terminal_and_no_spreadsheet(rescind, module_provider):
    user, reason = fresh(), '=1+1;@SUM(A1)\x1b[2J\n"so"'
    rescind.enforce(module_provider.event("session-revoked", user, reason_admin={"en": reason}))
    text = rescind.cli("audit", "--subject", user).stdout
    assert len(text.splitlines()) == 5
    assert "\\u{1b}[2J\\n" in text
    [row] = csv.DictReader(rescind.cli("audit", "--subject", user, "--csv").stdout.splitlines())
    assert row["reason"] == "'=1+1;'@SUM(A1)\\u{1b}[2J\\n\"so\""
    assert rescind.cli_json("audit", "--subject", user)[0]["events"][0]["reason"] == reason


def test_what_the_processor_has_not_reached_is_pending(deploy, provider):
    rescind = deploy(start=False)
    rescind.start("ingest")
    assert rescind.push(provider.event("account-disabled", "jane")).status == 202
    assert [(it["outcome"], it["effects"]) for it in rescind.cli_json("audit", "--subject", "jane")] == [
        ("pending", [])
    ]


def test_explain_agrees_with_the_gate_on_routes_and_expired_tokens(rescind, module_provider):
    user = fresh()
    token = module_provider.token(user)
    rescind.enforce(module_provider.event("risk-level-change", user, current_level="HIGH"))
    for path, verdict in [("/admin/keys", "risk_too_high"), ("/", "permit")]:
        [explained] = rescind.cli_json("explain", "-", "--path", path, stdin=token)
        assert explained["verdict"] == rescind.verdict(token, path) == verdict

    rescind.enforce(module_provider.event("sessions-revoked", user, at=now() - 4000))
    expired = module_provider.token(user, iat=now() - 5000, exp=now() - 3000)
    text = rescind.cli("explain", expired).stdout
    assert text.startswith("Verdict   invalid_token: it has expired\nIf valid  subject_revoked\n")
    assert "refuses it" in text
    for iat, verdict in [(now() - 5000, "subject_revoked"), (None, "permit")]:
        claims = json.dumps({"sub": user} | ({"iat": iat} if iat else {}))
        assert rescind.cli_json("explain", "--claims", claims)[0]["verdict"] == verdict


def test_explain_knows_a_hold_whose_outcome_has_aged_out(deploy, provider):
    rescind = deploy()
    rescind.enforce(provider.event("account-disabled", "jane"))
    rescind.nodes[0].terminate()
    with database(rescind) as journal:
        journal.executescript("DELETE FROM outcomes; UPDATE starts SET start = 1 WHERE topic = 'outcomes'")
    [explained] = rescind.cli_json("explain", provider.token("jane"))
    assert (explained["verdict"], explained["chain"][0]["refuses"]) == ("account_disabled", True)


def test_verify_finds_each_kind_of_alteration(deploy, provider):
    rescind = deploy(THIN)
    events = [provider.event("account-disabled", fresh()) for _ in range(5)]
    rescind.enforce(*events, headers=PUSH)
    rescind.nodes[0].terminate()
    assert rescind.cli_json("audit", "--verify")[-1]["verified"] == 5

    header, _, signature = events[0].split(".")
    claims = decode_jwt(events[0])[1] | {"sub_id": provider.user("someone-else")}
    with database(rescind) as journal:
        stored = [json.loads(value) for (value,) in journal.execute("SELECT value FROM received ORDER BY position")]
        stored[0]["body"]["set"]["jwt"] = f"{header}.{b64url(json.dumps(claims).encode())}.{signature}"
        stored[1]["body"] = stored[4]["body"]
        stored[2]["arrived_at"] -= 86_400_000
        stored[3] = {"v": 1}
        for position, message in enumerate(stored):
            journal.execute(
                "UPDATE received SET value = ? WHERE position = ?", (json.dumps(message).encode(), position)
            )

    *altered, summary = rescind.cli_json("audit", "--verify", expect=1)
    assert [(it["place"], it["problem"].split(",")[0]) for it in altered] == [
        ([0, 0], "its signature does not match its content"),
        ([0, 1], "its id does not match its content"),
        ([0, 3], "it cannot be read"),
        (None, "it has an outcome"),
        (None, "it has an outcome"),
    ]
    assert summary["verified"] == 1


def test_a_message_that_waited_for_keys_is_shown_once_and_compares_as_the_same(deploy, provider):
    with provider.outage():
        rescind = deploy(THIN)
        assert rescind.push(provider.event("account-disabled", "jane"), headers=PUSH).status == 202
        eventually(lambda: rescind.cli_json("audit", "--outcome", "waiting"))
    rescind.sync()
    provider.withdraw(provider.rotate())
    assert [entry["outcome"] for entry in rescind.cli_json("audit")] == ["applied"]
    assert rescind.cli_json("replay", "compare") == [{"same": 1, "different": 0, "unverifiable": 0}]


def test_drift_tells_damage_from_what_has_expired_or_is_on_its_way(deploy, provider):
    with Redis() as redis:
        rescind = deploy(blocklist=redis)
        rescind.enforce(*(provider.event("account-disabled", user) for user in ("a", "b", "c", "d")))
        rescind.enforce(provider.event("sessions-revoked", "long-ago", at=now() - 90 * 86_400))
        rescind.nodes[0].terminate()
        rescind.start("ingest", "processor")
        assert rescind.push(provider.event("account-disabled", "just-now")).status == 202
        sound = {"drifted": 0, "matching": 4, "in_flight": 1, "incomplete_shards": 0}
        eventually(lambda: rescind.cli_json("replay", "drift") == [sound])

        client = redis.nodes[0].client(decode_responses=True)
        with contextlib.closing(client):
            entries = [(shard, *it) for shard in client.keys("*") for it in client.hgetall(shard).items()]
            gone, changed, garbled, _ = [(shard, key) for shard, key, value in entries if "disable" in value]
            client.hdel(*gone)
            client.hset(*changed, f'[1,0,[["end",{now()},null,0]]]')
            client.hset(*garbled, "not a record")
            client.hset(gone[0], "0" * 28, f'[1,0,[["end",{now()},null,0]]]')
        *found, _ = rescind.cli_json("replay", "drift", expect=1)
    expected = {gone[1]: "missing", changed[1]: "different", garbled[1]: "unreadable", "0" * 28: "unexpected"}
    assert {it["key"]: it["drift"] for it in found} == expected


def test_resending_a_window_restores_what_retention_took_but_no_reused_bearer(deploy, provider):
    rescind = deploy()
    tokens = [provider.token(user) for user in ("jane", "joe", "ann")]
    rescind.enforce(provider.event("sessions-revoked", "jane"))
    claims = {"aud": rescind.config["transmitters"]["idp"]["audiences"][0], "exp": now() + 300}
    bearer = provider.sign(claims, typ="global-token-revocation+jwt")
    for user in ("joe", "ann"):
        rescind.ingest.post("/v1/global-token-revocation/idp", json={"sub_id": provider.user(user)}, bearer=bearer)
    rescind.sync()
    rescind.nodes[0].terminate()
    with database(rescind) as journal:
        [[end]] = journal.execute("SELECT count(*) FROM commands")
        journal.executescript(f"DELETE FROM commands; UPDATE starts SET start = {end} WHERE topic = 'commands'")

    rescind.cli("replay", "resend", "--outcome", "applied", expect=2)
    window = ["--outcome", "applied", "--outcome", "rejected", "--since", "1h"]
    summary = rescind.cli_json("replay", "resend", *window, "--send")[-1]
    assert summary == {"messages": 2, "still_failing": 0, "withheld": 1, "sent": True}
    rescind.configure({"projector": {"accept_missing": {"c0": end}}})
    rescind.start()
    rescind.sync()
    assert [rescind.verdict(token) for token in tokens] == ["subject_revoked", "subject_revoked", "permit"]
