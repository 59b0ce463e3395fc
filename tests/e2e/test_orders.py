"""An order that reports success has stopped someone: identifiers, files, warnings and releases."""

import base64
import json
import uuid

import pytest
from redis import Redis as RedisClient

from kit import WebServer, decode_jwt, fresh, now, subjects

OPS = ("ops", "an-operators-long-secret")
CONFIG = {"clients": {"ops": {"secret": OPS[1], "may": ["operate", "signal", "revoke"]}}}


@pytest.fixture(scope="module")
def rescind(module_deploy):
    return module_deploy(CONFIG)


def order(rescind, *arguments, **options):
    return rescind.cli(*arguments, "--reason", "a test", "--wait", **options)


def signal(rescind, **members):
    body = {"signal_type": "session_revoked", "source": "edr"} | members
    return rescind.ingest.post("/v1/signals", json=body, basic=OPS)


def stored(rescind):
    return b"".join(path.read_bytes() for path in rescind.folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("pasted", ["Jane Doe <{}>", "SMTP:{}", "\u200f{} "])
@pytest.mark.parametrize("way", ["flag", "file", "api", "signal"])
def test_every_way_in_cleans_an_address_alike(rescind, idp, way, pasted):
    address = f"{fresh('jane')}@example.com"
    given = pasted.format(address)
    match way:
        case "flag":
            order(rescind, "revoke", "--email", given)
        case "file":
            order(rescind, "revoke", "--file", "-", stdin=f"email\n{given}\n")
        case "api":
            body = {"action": "revoke", "kind": "email", "id": given, "reason": "a test"}
            assert rescind.ingest.post("/v1/orders", json=body, basic=OPS).json["target"]["id"] == address
        case "signal":
            assert signal(rescind, sub_id=subjects.email(given)).status == 202
    rescind.sync()
    assert rescind.verdict(idp.token(fresh(), email=address)) == "subject_revoked"


def test_a_signal_that_can_stop_nobody_is_refused(rescind, idp):
    for members in [
        {"identity_id": "a@example.com; b@example.com"},
        {"identity_id": "maximiliane.oberhausen-sch..."},
        {"sub_id": subjects.compound(tenant="unmapped")},
        {"sub_id": {"format": "iss_sub", "iss": "https://elsewhere.example.com", "sub": "jane"}},
        {"sub_id": {"format": "oauth_token", "token": idp.token("jane")[:-9] + "..."}},
        {"sub_id": {"format": "jwt_id", "jti": idp.token("jane", iss="https://elsewhere.example.com")}},
    ]:
        assert signal(rescind, **members).status == 400, members
    assert "decimal" in signal(rescind, identity_id="70411.0").json["warnings"][0]


def test_a_doubtful_id_is_named_by_its_line_and_can_be_taken_as_it_is(rescind, idp):
    done = order(rescind, "revoke", "--file", "-", stdin="user\n70412\n70413.0\n")
    assert "warning: line 3: user 70413: a decimal part" in done.stderr and "line 2" not in done.stderr
    assert [rescind.verdict(idp.token(sub)) for sub in ("70413", "70413.0")] == ["subject_revoked", "permit"]
    order(rescind, "revoke", "--user", "70413.0", "--exact")
    assert rescind.verdict(idp.token("70413.0")) == "subject_revoked"


def test_a_bad_line_keeps_the_whole_file_out(rescind, idp):
    user = fresh("user")
    for rest, said in [("1.23E+11,left", "line 3: the user is a number"), ('b,"left\nc,left', "line 3: a quote")]:
        done = order(rescind, "revoke", "--file", "-", stdin=f"user,reason\n{user},left\n{rest}\n", expect=1)
        assert said in done.stderr
    assert rescind.verdict(idp.token(user)) == "permit"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_an_export_of_all_staff_reads_alike_however_it_is_saved(rescind, tmp_path, encoding, delimiter):
    rows = [
        ["Staff – week 51", "", ""],
        ["", "", ""],
        ["Name", "Work Email", "Status"],
        ['"Müller, José"', "jose@example.com", "Gekündigt"],
        ["Omar", "omar@example.com", "Aktiv"],
        ["Jane", "Jane <jane@example.com>", "GEKÜNDIGT "],
    ]
    path = tmp_path / "staff.csv"
    path.write_bytes("".join(delimiter.join(row) + "\r\n" for row in rows).encode(encoding))
    flags = ["revoke", "--file", path, "--reason", "left", "--dry-run"]
    assert "--column" in rescind.cli(*flags, expect=1).stderr
    hit = rescind.cli_json(*flags, "--column", "email=work email", "--where", "Status=Gekündigt")
    assert [receipt["target"]["id"] for receipt in hit] == ["jose@example.com", "jane@example.com"]


@pytest.mark.parametrize("header", ['{{ "alg": "ES256", "kid": "{}" }}', '\n{{\n"alg":"ES256",\n"kid":"{}"}} '])
@pytest.mark.parametrize("way", ["order", "rfc 7009", "signal"])
def test_a_token_is_revoked_and_not_stored_however_its_header_is_written(rescind, idp, way, header):
    claims = json.dumps(decode_jwt(idp.token(fresh()))[1])
    parts = [base64.urlsafe_b64encode(part.encode()).decode() for part in (header.format(idp.key.kid), claims)]
    token = idp.key.sign_text(".".join(parts))
    assert rescind.verdict(token) == "permit"
    match way:
        case "order":
            order(rescind, "revoke", "--token", "-", stdin=f"Bearer {token}\n")
        case "rfc 7009":
            assert rescind.ingest.post("/oauth2/revoke", form={"token": token}, basic=OPS).status == 200
        case "signal":
            assert signal(rescind, sub_id={"format": "jwt_id", "jti": token}).status == 202
    rescind.sync()
    assert rescind.verdict(token) == "token_revoked"
    assert parts[1].encode() not in stored(rescind)


@pytest.mark.parametrize(("form", "member"), [("oauth_token", "token"), ("jwt_id", "jti"), ("opaque", "id")])
def test_a_signal_names_a_token_as_it_was_copied(rescind, idp, form, member):
    token = idp.token(fresh())
    wrapped = f'"Bearer {token[:30]}\n{token[30:]}"'
    assert signal(rescind, sub_id={"format": form, member: wrapped}).status == 202
    rescind.sync()
    assert rescind.verdict(token) == "token_revoked" and token[30:].encode() not in stored(rescind)


def test_a_refused_body_is_quoted_neither_in_the_answer_nor_in_the_log(rescind, idp):
    token = idp.token("agent")
    for path, body in [("/v1/signals", token), ("/v1/signals", {"signal_type": token}), ("/v1/orders", {token: 1})]:
        reply = rescind.ingest.post(path, json=body, basic=OPS)
        assert reply.status == 400 and token not in reply.text
    assert token.encode() not in stored(rescind)


def test_an_id_that_no_recent_token_could_match_gets_a_warning_from_a_gate_elsewhere(deploy, provider):
    rescind = deploy(CONFIG, journal="kafka", blocklist="redis", start=False)
    *_, gate = rescind.start_apart()
    elsewhere = ["--url", f"http://{rescind.addresses['ingest']}", "--admin-url", f"http://{gate.addresses['admin']}"]

    def warnings(*flags):
        return order(rescind, "revoke", *flags, *elsewhere).stderr

    users = [str(uuid.uuid4()) for _ in range(20)]
    for user in users[:-1]:
        assert rescind.verdict(provider.token(user)) == "permit"
    assert warnings("--user", "jane") == ""
    assert rescind.verdict(provider.token(users[-1])) == "permit"
    assert "looks like a name" in warnings("--user", "jane")
    assert "`device_id`" in warnings("--device", "laptop")
    assert warnings("--user", str(uuid.uuid4())) == ""
    assert not any(user in gate.admin.get("/v1/tokens").text for user in users)

    rescind.enforce(
        provider.event("account-disabled", subjects.email("jane@example.com")),
        provider.event("session-revoked", subjects.compound(user=provider.user(users[0]), session="s-1")),
    )
    checks = rescind.cli_json("doctor", *elsewhere[2:], expect=None)
    [findings] = [check["findings"] for check in checks if check["area"] == "tokens"]
    [finding] = [finding for finding in findings if "transmitters.idp" in finding["problem"]]
    assert "`email`" in finding["problem"] and "issuers.corp.claims.email" in finding["remedy"]

    # With no gate at the configured address, the shared blocklist tells what a release lifts.
    assert "lifted: disabled by transmitters.idp" in order(rescind, "release", "--email", "jane@example.com").stdout


def test_holds_lists_who_is_blocked_until_a_release_says_that_it_lifted_them(rescind, idp):
    user, guid = fresh("user"), str(uuid.uuid4())

    def blocked():
        return {hold["id"].lower(): hold for hold in rescind.cli_json("holds") if hold["id"].lower() in (user, guid)}

    rescind.enforce(idp.event("account-purged", user))
    order(rescind, "revoke", "--user", guid.upper(), "--hold", "--operator", "sam")
    assert [blocked()[user][name] for name in ("hold", "source", "issuer")] == ["purged", "transmitters.idp", "corp"]
    assert [blocked()[guid][name] for name in ("hold", "operator", "reason")] == ["disabled", "sam", "a test"]
    assert user in rescind.cli("holds").stdout
    assert rescind.cli_json("explain", "--user", guid)[0]["verdict"] == "account_disabled"

    assert "lifted nothing" in order(rescind, "release", "--email", f"{user}@example.com").stdout
    [receipt] = rescind.cli_json("release", "--user", guid, "--reason", "back", "--wait")
    assert [(hold["hold"], hold["source"]) for hold in receipt["lifted"]] == [("disabled", "clients.ops")]
    assert rescind.cli_json("explain", "--user", guid)[0]["verdict"] == "permit"
    order(rescind, "release", "--undo", blocked()[user]["message"])
    assert blocked() == {}


def test_a_release_fails_while_the_hold_stands(rescind, idp):
    user = fresh("user")
    rescind.enforce(idp.event("account-disabled", user, at=now() + 55))
    done = order(rescind, "release", "--user", user, expect=1)
    assert "not enforced" in done.stdout and "still stands: disabled by transmitters.idp" in done.stdout


def test_holds_are_not_told_from_a_blocklist_that_went_backwards(deploy, provider, redis):
    rescind = deploy(journal="kafka", blocklist="redis", start=False)
    _, _, projector, _ = rescind.start_apart()
    query = [{"issuers": ["corp"], "kind": "user", "id": "jane"}]
    with RedisClient.from_url(redis) as client:
        rescind.sync()
        snapshot = {key: client.dump(key) for key in client.scan_iter(f"{rescind.prefix}:v1:*")}
        rescind.enforce(provider.event("account-disabled", "jane"))
        [[hold]] = rescind.admin.post("/v1/holds/lookup", json=query).json
        assert hold["hold"] == "disabled"
        projector.kill()
        for key, value in snapshot.items():
            client.restore(key, 0, value, replace=True)
    assert rescind.admin.post("/v1/holds/lookup", json=query).status == 503


def test_explain_takes_an_address_as_it_is_pasted(rescind, idp):
    address = f"{fresh('jane')}@example.com"
    rescind.enforce(idp.event("account-disabled", subjects.email(address)))
    for flags in (["--email", f"Jane <{address.upper()}>"], ["--user", address], ["--user", "j", "--email", address]):
        [explanation] = rescind.cli_json("explain", *flags)
        assert (explanation["verdict"], len(explanation["chain"])) == ("account_disabled", 1)


def test_the_audit_finds_a_set_by_its_senders_ids_and_cannot_steer_a_terminal(rescind, idp):
    ids = {"jti": fresh("jti"), "txn": fresh("txn") + "\x9b2J\u202e"}
    rescind.enforce(idp.event("session-revoked", fresh(), claims=ids))
    for name, value in ids.items():
        [entry] = rescind.cli_json("audit", f"--{name}", value)
        assert {name: entry[name] for name in ids} == ids
    for output in ([], ["--json"], ["--csv"]):
        text = rescind.cli("audit", "--jti", ids["jti"], *output).stdout
        assert ids["jti"] in text and not set(text) & set("\x9b\u202e")


def test_loopback_never_goes_to_a_proxy(deploy, provider):
    with WebServer() as proxy:
        variables = {"HTTP_PROXY": proxy.url, "ALL_PROXY": proxy.url, "NO_PROXY": ""}
        rescind = deploy(CONFIG, env=variables | {name.lower(): value for name, value in variables.items()})
        order(rescind, "revoke", "--user", "jane")
        assert rescind.verdict(provider.token("jane")) == "subject_revoked"
        assert proxy.requests == []
