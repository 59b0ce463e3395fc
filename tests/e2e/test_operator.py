"""`rescind revoke`, `rescind release`, and the API beneath them."""

import subprocess

import pytest

from kit import fresh, now, rescind_binary
from kit.process import environment

SECRET = "an-operators-long-secret"
CONFIG = {
    "clients": {
        "ops": {"secret": SECRET, "may": ["operate"]},
        "soc": {"secret": "a-security-tools-secret", "may": ["signal"]},
    }
}


@pytest.fixture(scope="module")
def rescind(module_deploy):
    return module_deploy(CONFIG)


def order(rescind, *arguments, **options):
    return rescind.cli_json(*arguments, "--reason", "a test", "--wait", **options)


def later(provider, user):
    """A token of a login that comes after any order of the test."""
    return provider.token(user, iat=now() + 30)


@pytest.mark.parametrize(
    ("flag", "claim", "verdict"),
    [
        ("--user", "sub", "subject_revoked"),
        ("--email", "email", "subject_revoked"),
        ("--token", "jti", "token_revoked"),
        ("--session", "sid", "session_revoked"),
        ("--device", "device_id", "subject_revoked"),
        ("--application", "client_id", "subject_revoked"),
    ],
)
def test_each_kind_is_enforced_once_wait_returns(rescind, module_provider, flag, claim, verdict):
    name = f"{fresh()}@example.com"
    token = module_provider.token(**{"sub": fresh(), claim: name})
    [receipt] = order(rescind, "revoke", flag, name)
    assert receipt["enforced"]
    assert rescind.verdict(token) == verdict
    assert rescind.verdict(module_provider.token(fresh())) == "permit"


def test_a_whole_token_is_stored_only_as_its_id(rescind, module_provider):
    for claims in ({"jti": "known"}, {"jti": None}):
        token = module_provider.token(fresh(), **claims)
        [receipt] = order(rescind, "revoke", "--token", "-", stdin=f"Bearer {token}\n")
        assert receipt["target"]["id"].startswith(claims["jti"] or "sha256:")
        assert rescind.verdict(token) == "token_revoked"
        stored = b"".join(file.read_bytes() for file in (rescind.folder / "data").glob("journal.sqlite*"))
        assert receipt["id"].encode() in stored
        assert token.split(".")[2].encode() not in stored


def test_a_release_lifts_a_hold_at_once_and_leaves_sessions_ended(rescind, module_provider):
    user = fresh()
    old = module_provider.token(user)
    order(rescind, "revoke", "--user", user, "--hold")
    assert rescind.verdict(later(module_provider, user)) == "account_disabled"
    order(rescind, "release", "--user", user)
    assert rescind.verdict(later(module_provider, user)) == "permit"
    assert rescind.verdict(old) == "subject_revoked"


def test_an_undo_takes_back_a_wrong_purge_and_nothing_else(rescind, module_provider):
    user = fresh()
    rescind.enforce(module_provider.event("sessions-revoked", user, at=now() - 100))
    ended, innocent = module_provider.token(user, iat=now() - 200), module_provider.token(user)
    [purge] = order(rescind, "revoke", "--user", user, "--purge")
    assert rescind.verdict(innocent) == "account_purged"

    [undo] = order(rescind, "release", "--undo", purge["id"])
    assert (rescind.verdict(innocent), rescind.verdict(ended)) == ("permit", "subject_revoked")
    history = rescind.cli_json("audit", "--subject", user)
    assert [entry["undone_by"] for entry in history] == [None, undo["id"], None]
    [explained] = rescind.cli_json("explain", ended)
    assert [link["refuses"] for link in explained["chain"]] == [True, False, False]
    *_, resent = rescind.cli_json("replay", "resend", "--subject", user, "--outcome", "applied", "--since", "1h")
    assert (resent["messages"], resent["withheld"]) == (1, 2), "the purge and its undo are withheld"

    order(rescind, "release", "--undo", undo["id"])
    assert rescind.verdict(innocent) == "account_purged"


def test_wait_fails_where_there_is_nothing_to_undo(rescind):
    done = rescind.cli("release", "--undo", "0" * 28, "--reason", "a typo", "--wait", expect=1)
    assert "nothing to undo" in done.stderr
    assert done.stdout.startswith("not enforced")


def test_wait_fails_while_no_processor_knows_the_client_and_the_order_is_kept(deploy, provider):
    rescind = deploy(start=False)
    older = rescind.start("processor", "projector")
    rescind.configure(CONFIG)
    rescind.start("ingest", "gate")
    [receipt] = order(rescind, "revoke", "--user", "jane", expect=1)
    assert (receipt["enforced"], receipt["outcome"], receipt["cause"]) == (False, "waiting", "unknown_source")

    older.restart()
    rescind.sync()
    assert rescind.verdict(provider.token("jane")) == "subject_revoked"


def test_wait_goes_by_the_shared_blocklist_where_no_gate_runs(deploy, provider):
    rescind = deploy(CONFIG, blocklist="redis", start=False)
    rescind.start_apart("ingest", "processor", "projector")
    token = provider.token("anyone")
    [receipt] = order(rescind, "revoke", "--issuer", "corp", "--all")
    assert receipt["enforced"]
    rescind.start("gate")
    assert (rescind.verdict(token), rescind.verdict(later(provider, "anyone"))) == ("subject_revoked", "permit")


def test_a_file_is_checked_whole_before_any_of_it_is_sent(rescind, module_provider, tmp_path):
    users = [fresh() for _ in range(600)]
    rows = ["Kind;ID", "", *(f'User;"{user}"' for user in users)]
    file = tmp_path / "leavers.csv"
    file.write_text("\r\n".join([*rows, "tenant;acme", "user;", "usr;joe"]), encoding="utf-16")
    refusal = rescind.cli("revoke", "--file", file, "--reason", "left", expect=1).stderr
    assert [line.split(":")[0].strip() for line in refusal.splitlines()[1:]] == ["line 603", "line 604", "line 605"]
    rescind.sync()
    assert rescind.verdict(module_provider.token(users[0])) == "permit"

    file.write_text("\r\n".join(rows), encoding="utf-16")
    assert [receipt["target"]["id"] for receipt in order(rescind, "revoke", "--file", file)] == users
    assert {rescind.verdict(module_provider.token(user)) for user in (users[0], users[-1])} == {"subject_revoked"}


def test_it_works_from_a_machine_without_a_configuration(rescind, module_provider, tmp_path):
    user = fresh()
    urls = ["--url", rescind.ingest.url, "--admin-url", rescind.admin.url, "--client", "ops"]
    argv = [rescind_binary(), "revoke", "--user", user, "--reason", "paged", "--wait", *urls]
    subprocess.run(argv, cwd=tmp_path, env=environment({"RESCIND_CLIENT_SECRET": SECRET, "USER": "oncall"}), check=True)
    assert rescind.verdict(module_provider.token(user)) == "subject_revoked"
    [entry] = rescind.cli_json("audit", "--subject", user)
    [event] = entry["events"]
    assert (entry["source"], event["operator"], event["reason"]) == ("clients.ops", "oncall", "paged")


def test_without_an_operator_it_says_what_to_add(deploy):
    done = deploy(start=False).cli("revoke", "--user", "jane", "--reason", "paged", expect=2)
    assert 'may = ["operate"]' in done.stderr


def test_the_api_is_for_operators_only(rescind):
    body = {"action": "revoke", "kind": "user", "id": fresh(), "reason": "a test"}
    callers = [None, ("ops", "wrong"), ("soc", "a-security-tools-secret"), ("ops", SECRET)]
    assert [rescind.ingest.post("/v1/orders", json=body, basic=it).status for it in callers] == [401, 401, 403, 202]


def test_the_api_refuses_what_could_not_take_effect(rescind, module_provider):
    good = {"action": "revoke", "kind": "user", "id": fresh(), "reason": "a test"}
    token = module_provider.token("jane")
    mistakes = [
        {"id": " "},
        {"reason": ""},
        {"issuer": "https://other.example.com"},
        {"kind": "tenant"},
        {"kind": "phone", "id": "none"},
        {"kind": "issuer", "id": None},
        {"reaction": "record"},
        {"kind": "token", "reaction": "disable"},
        {"action": "release", "kind": "session"},
        {"action": "undo"},
        {"id": token},
        {"reason": f"leaked: {token}"},
        {"isuer": "corp"},
    ]
    reply = rescind.ingest.post("/v1/orders", json=[good, *(good | it for it in mistakes)], basic=("ops", SECRET))
    assert reply.status == 400
    assert [problem["index"] for problem in reply.json["problems"]] == list(range(1, len(mistakes) + 1))
    assert token not in reply.text
    assert rescind.ingest.post("/v1/orders", json=[good] * 501, basic=("ops", SECRET)).status == 400
    assert rescind.cli_json("audit", "--subject", good["id"]) == []
