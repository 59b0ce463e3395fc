"""Token revocation (RFC 7009), against an issuer whose answers the tests write."""

import pytest

from kit import API_AUDIENCE, Key, fresh, now

APP = ("app", "s3 cr+t")
ENDPOINT = "https://rescind.example.com/oauth2/revoke"
ASSERTION = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
SIGNER = Key("RS256")


@pytest.fixture
def active():
    """The issuer's live tokens, each with what introspection says of it."""
    return {}


@pytest.fixture
def rescind(deploy, provider, active):
    def introspect(request):
        claims = active.get(request.form["token"])
        hidden = claims and claims.get("typ") == "Refresh" and "token_type_hint" not in request.form
        return {"active": False} if not claims or hidden else {"active": True, "client_id": "app"} | claims

    provider.openid_configuration |= {
        "introspection_endpoint": provider.route("POST", "/introspect", introspect),
        "revocation_endpoint": provider.route("POST", "/revoke", 200),
    }
    signed = {"jwks_uri": provider.route("GET", "/client-keys", {"keys": [SIGNER.jwk]}), "audiences": [ENDPOINT]}
    credentials = {"app": {"secret": APP[1]}, "spa": {"public": True}, "batch": signed}
    return deploy(
        {
            "issuers": {"corp": {"preset": "curity", "client": {"id": "rescind", "secret": "ours"}}},
            "clients": {name: credential | {"may": ["revoke"]} for name, credential in credentials.items()},
        }
    )


def revoke(rescind, token, basic=APP, **form):
    status = rescind.ingest.post("/oauth2/revoke", form={"token": token} | form, basic=basic).status
    rescind.sync()
    return status


def passed_on(provider):
    return [request.form["token"] for request in provider.requests_to("/revoke")]


def assertion(key=SIGNER, **claims):
    usual = {"iss": "batch", "sub": "batch", "aud": ENDPOINT, "jti": fresh(), "exp": now() + 60}
    return {"client_assertion_type": ASSERTION, "client_assertion": key.sign(usual | claims)}


def test_each_way_to_authenticate(rescind, provider):
    for client, basic, form in [
        ("app", APP, {}),
        ("app", ("app", "s3+cr%2Bt"), {}),
        ("app", None, {"client_id": "app", "client_secret": APP[1]}),
        ("spa", None, {"client_id": "spa"}),
        ("batch", None, assertion()),
    ]:
        token = provider.token("jane", client_id=client)
        assert (revoke(rescind, token + "\n", basic, **form), rescind.verdict(token)) == (200, "token_revoked")


def test_what_does_not_authenticate(rescind, provider):
    used = assertion()
    assert revoke(rescind, "unknown", None, **used) == 200
    forms = [{}, {"client_id": "app"}, {"client_id": "batch", "client_secret": "x"}, used]
    forms += [assertion(Key()), assertion(aud="elsewhere"), assertion(exp=now() - 120), assertion(iss="app")]
    assert {revoke(rescind, "unknown", None, **form) for form in forms} == {401}
    assert revoke(rescind, "unknown", ("batch", "")) == 401


def test_another_clients_token_is_left_alone(rescind, provider, active):
    token = provider.token("jane", client_id="spa", delegationId="g")
    active["refresh"] = {"client_id": "spa", "purpose": "refresh_token", "delegationId": "g"}
    assert [revoke(rescind, it) for it in (token, "refresh")] == [400, 400]
    assert rescind.verdict(token) == "permit" and not passed_on(provider)


def test_only_an_active_refresh_token_ends_its_grant_whatever_the_hint(rescind, provider, active):
    active["refresh"] = {"purpose": "refresh_token", "delegationId": "g"}
    active["opaque"] = {"aud": API_AUDIENCE, "jti": "one", "delegationId": "g"}
    sibling = provider.token("jane", delegationId="g")
    assert [revoke(rescind, it, token_type_hint="refresh_token") for it in ("replaced", "opaque")] == [200, 200]
    assert [rescind.verdict(it) for it in (provider.token("jane", jti="one"), sibling)] == ["token_revoked", "permit"]

    assert revoke(rescind, "refresh", token_type_hint="access_token") == 200
    assert rescind.verdict(sibling) == "grant_revoked"
    assert rescind.verdict(provider.token("jane", delegationId="another")) == "permit"
    assert passed_on(provider) == ["opaque", "refresh"]


def test_without_a_grant_id_that_clients_tokens_of_the_session_so_far_end(rescind, provider, active):
    active["refresh"] = {"typ": "Refresh", "sid": "s", "sub": "jane"}
    assert revoke(rescind, "refresh") == 200
    assert rescind.verdict(provider.token("jane", azp="app", sid="s")) == "grant_revoked"
    for claims in [
        {"azp": "spa", "sid": "s"},
        {"azp": "app", "sid": "t"},
        {"azp": "app", "sid": "s", "iat": now() + 5},
    ]:
        assert rescind.verdict(provider.token("jane", **claims)) == "permit"


def test_an_issuer_that_fails_or_refuses_gives_503_and_the_token_still_ends_here(rescind, provider, active):
    token = provider.token("jane", client_id="app")
    assert rescind.verdict(token) == "permit"
    provider.route("POST", "/revoke", 401)
    assert (revoke(rescind, token), rescind.verdict(token)) == (503, "token_revoked")
    assert len({request.headers["Authorization"] for request in provider.requests_to("/revoke")}) == 2
    with provider.outage():
        assert revoke(rescind, "live-refresh-token") == 503
    assert not any(secret in rescind.nodes[0].log for secret in (token, "live-refresh-token", APP[1]))
