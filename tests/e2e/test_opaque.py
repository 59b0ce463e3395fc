"""Opaque tokens: the issuer is asked once in a while, and the blocklist every time."""

import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import pytest

from kit import Key, Provider, decode_jwt, eventually, fresh, now
from kit.opaque import OpaqueTokens


@pytest.fixture(scope="module")
def opaque(module_provider):
    return OpaqueTokens(module_provider)


@pytest.fixture(scope="module")
def rescind(module_deploy, opaque):
    clients = {"api": {"secret": "api-secret", "may": ["introspect", "revoke", "operate"]}}
    gate = {"opaque_tokens": {"cache_for": "1h", "max_calls": 2}}
    return module_deploy({"issuers": {"corp": opaque.as_issuer()}, "clients": clients, "gate": gate})


def hold_back(opaque, *tokens):
    """Keeps the issuer from answering about these tokens until the event is set."""
    release = threading.Event()
    for token in tokens:
        opaque.answers[token] = lambda _, answer=opaque.answers[token]: release.wait(60) and answer
    return release


def test_the_answer_is_cached_and_the_verdict_is_not(rescind, opaque, idp):
    user = fresh("user")
    token = opaque.issue(user)
    reply = rescind.check(token)
    assert (reply.headers["Rescind-Subject"], reply.headers["Authorization"]) == (user, f"Bearer {token}")
    assert (
        idp.requests_to("/introspect")[-1]
        .headers["Authorization"]
        .endswith(b64encode(b"rescind:issuer-secret").decode())
    )

    rescind.enforce(idp.event("session-revoked", user))
    assert rescind.verdict(token) == "subject_revoked"
    assert opaque.asked().count(token) == 1
    assert token not in rescind.node("gate").log


@pytest.mark.parametrize("claims", [{}, {"jti": None}])
def test_it_is_revoked_by_its_text(rescind, opaque, idp, claims):
    prefix = f"v4.{fresh('local')}.x"
    token, sibling = (opaque.issue(fresh("user"), prefix=prefix, **claims) for _ in range(2))
    subject = {"format": "oauth_token", "token_type": "access_token", "token_identifier_alg": "plain", "token": token}
    rescind.enforce(idp.event("token-revoked", subject))
    assert (rescind.verdict(token), rescind.verdict(sibling)) == ("token_revoked", "permit")


@pytest.mark.parametrize("named", ["answer", "phantom"])
def test_it_is_revoked_by_either_id(rescind, opaque, idp, named):
    user, ids = fresh("user"), {"answer": fresh("jti"), "phantom": fresh("jti")}
    jwt = idp.token(user, jti=ids["phantom"])
    token = opaque.issue(user, jti=ids["answer"], jwt=jwt)
    assert rescind.check(token).headers["Authorization"] == f"Bearer {jwt}"
    rescind.enforce(idp.event("token-revoked", {"format": "jwt_id", "iss": idp.iss, "jti": ids[named]}))
    assert rescind.verdict(token) == "token_revoked"


@pytest.mark.parametrize("claims", [{}, {"jti": None}])
def test_its_client_revokes_it(rescind, opaque, claims):
    token = opaque.issue(fresh("user"), client_id="api", **claims)
    assert rescind.verdict(token) == "permit"
    assert rescind.ingest.post("/oauth2/revoke", form={"token": token}, basic=("api", "api-secret")).status == 200
    rescind.sync()
    assert rescind.verdict(token) == "token_revoked"


@pytest.mark.parametrize(("flag", "is_stored"), [("--opaque-token", False), ("--token", True)])
def test_an_operator_revokes_it(rescind, opaque, flag, is_stored):
    token, other = (opaque.issue(fresh("user")) for _ in range(2))
    rescind.cli("revoke", flag, "-", "--reason", "leaked", "--wait", stdin=token)
    assert (rescind.verdict(token), rescind.verdict(other)) == ("token_revoked", "permit")
    assert (token in rescind.cli("audit", "--json").stdout) == is_stored


def test_a_newly_made_phantom_does_not_renew_its_token(rescind, opaque, idp):
    user = fresh("user")
    rescind.enforce(idp.event("session-revoked", user, at=now() - 300))
    assert rescind.verdict(opaque.issue(user, iat=now() - 600, jwt=idp.token(user))) == "subject_revoked"


@pytest.mark.parametrize(
    "claims",
    [
        {"active": False},
        {"aud": "https://other.example.com"},
        {"aud": None},
        {"iss": "https://other.example.com"},
        {"exp": None},
        {"exp": 1},
        {"iat": None},
        {"iat": 1},
        {"token_type": "refresh_token"},
        {"token_use": "refresh_token"},
        {"padding": "x" * 33_000},
    ],
    ids=lambda claims: str(claims)[:30],
)
def test_it_is_held_to_the_rules_for_a_jwt(rescind, opaque, claims):
    assert rescind.verdict(opaque.issue(fresh("user"), **claims)) == "invalid_token"


def test_a_phantom_is_verified(rescind, opaque, idp):
    for options in [{"key": Key("ES256")}, {"aud": "https://other.example.com"}, {"exp": 1}]:
        assert rescind.verdict(opaque.issue_phantom("jane", **options)[0]) == "invalid_token"
        assert rescind.verdict(opaque.issue("jane", jwt=idp.token("jane", **options))) == "invalid_token"


def test_an_answer_is_not_kept_past_exp(rescind, opaque):
    # Within the leeway, so only the cache's own rule has the issuer asked again.
    token = opaque.issue(fresh("user"), exp=now() - 1)
    assert rescind.verdict(token) == "permit"
    del opaque.answers[token]
    assert rescind.verdict(token) == "invalid_token"


def test_an_inactive_token_is_asked_about_again_before_long(rescind, opaque):
    token = opaque.issue(fresh("user"), active=False)
    assert {rescind.verdict(token) for _ in range(20)} == {"invalid_token"}
    assert opaque.asked().count(token) < 20
    opaque.answers[token]["active"] = True
    eventually(lambda: rescind.verdict(token) == "permit")


def test_requests_share_a_call_and_calls_are_bounded(rescind, opaque):
    first, second, third = (opaque.issue(fresh("user")) for _ in range(3))
    release = hold_back(opaque, first, second)
    with ThreadPoolExecutor(8) as pool:
        verdicts = pool.map(rescind.verdict, [first, second] * 4)
        try:
            eventually(lambda: {first, second} <= set(opaque.asked()))
            assert rescind.verdict(third) == "issuer_unavailable"
        finally:
            release.set()
        assert set(verdicts) == {"permit"}
    assert [opaque.asked().count(token) for token in (first, second, third)] == [1, 1, 0]
    assert rescind.verdict(third) == "permit"


def test_an_issuer_that_is_down_is_a_503_for_unknown_tokens_only(rescind, opaque, idp):
    known, unknown = opaque.issue(fresh("user")), opaque.issue(fresh("user"))
    assert rescind.verdict(known) == "permit"
    with idp.outage():
        reply = rescind.check(unknown)
        assert (reply.status, reply.reason, rescind.verdict(known)) == (503, "issuer_unavailable", "permit")
    assert rescind.verdict(unknown) == "permit"
    for broken in [401, (200, "<html>"), {"sub": "jane"}]:
        opaque.answers[token := fresh("opaque")] = broken
        assert rescind.verdict(token) == "issuer_unavailable"


def test_no_jwt_and_no_rubbish_is_shown_to_the_issuer(rescind, opaque, idp):
    before = opaque.asked()
    foreign = [idp.token("jane", iss="https://other.example.com"), idp.token("jane", header={"alg": "HS256"})]
    for token in [*foreign, "a b", "a,b", "x" * 33_000]:
        assert rescind.verdict(token) == "invalid_token"
    assert opaque.asked() == before


def test_introspection_gives_its_claims(rescind, opaque):
    token, jwt = opaque.issue_phantom(fresh("user"))
    reply = rescind.gate.post("/oauth2/introspect", form={"token": token}, basic=("api", "api-secret"))
    assert reply.json == decode_jwt(jwt)[1] | {"active": True}


def test_each_token_goes_to_one_issuer_and_is_asked_about_again(deploy, provider):
    with Provider() as other:
        corp, partner = OpaqueTokens(provider), OpaqueTokens(other)
        config = {
            "issuers": {"corp": corp.as_issuer(), "partner": partner.as_issuer()},
            "clients": {"api": {"secret": "s", "may": ["introspect"], "speaks_for": ["corp"]}},
        }
        rescind = deploy(config, start=False)
        assert "gate.opaque_tokens.prefixes.corp" in rescind.cli("run", expect=2).stderr
        rescind.configure({"gate": {"opaque_tokens": {"prefixes": {"corp": "at_", "partner": "at_"}}}})
        assert "gate.opaque_tokens.prefixes.partner" in rescind.cli("run", expect=2).stderr
        rescind.configure({"gate": {"opaque_tokens": {"prefixes": {"partner": "at_p_"}, "cache_for": "100ms"}}})
        rescind.start()

        ours, theirs = corp.issue("jane", prefix="at_"), partner.issue("john", prefix="at_p_")
        assert rescind.gate.post("/oauth2/introspect", form={"token": theirs}, basic=("api", "s")).json == {
            "active": False
        }
        assert partner.asked() == []
        assert [rescind.check(token).headers["Rescind-Issuer"] for token in (ours, theirs)] == ["corp", "partner"]
        assert rescind.verdict("nobodys") == "invalid_token"
        assert (corp.asked(), partner.asked()) == ([ours], [theirs])
        assert rescind.verdict(corp.issue("jane", prefix="at_", jwt=other.token("jane"))) == "invalid_token"

        del corp.answers[ours]
        eventually(lambda: rescind.verdict(ours) == "invalid_token")


def test_only_the_gate_needs_the_issuers_credential(deploy, provider):
    rescind = deploy({"issuers": {"corp": OpaqueTokens(provider).as_issuer(client={"id": "rescind"})}}, start=False)
    assert "issuers.corp.client.secret" in rescind.cli("run", "gate", expect=2).stderr
    rescind.start("processor")
