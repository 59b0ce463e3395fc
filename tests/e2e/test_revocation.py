"""Token revocation (RFC 7009), against an issuer whose answers the tests write."""

import base64
from datetime import datetime

import pytest

from kit import API_AUDIENCE, Key, decode_jwt, fresh, now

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


def test_a_jwt_that_names_no_client_is_revoked_by_whoever_holds_it(rescind, provider):
    token = provider.token("jane", purpose="access_token")
    assert (revoke(rescind, token), rescind.verdict(token)) == (200, "token_revoked")


def deploy_for(deploy, provider, preset, introspect=None, **settings):
    """An issuer of that product, with the confidential client `app` and the public client `spa`."""
    provider.openid_configuration["revocation_endpoint"] = provider.route("POST", "/revoke", 200)
    if introspect:
        provider.openid_configuration["introspection_endpoint"] = provider.route("POST", "/introspect", introspect)
        settings = {"client": {"id": "rescind", "secret": "ours"}} | settings
    clients = {"app": {"secret": APP[1], "may": ["revoke", "introspect"]}, "spa": {"public": True, "may": ["revoke"]}}
    return deploy({"issuers": {"corp": {"preset": preset} | settings}, "clients": clients})


def caller(request):
    return base64.b64decode(request.headers["Authorization"].split()[1]).decode().partition(":")[0]


@pytest.mark.parametrize(("preset", "said"), [("okta", {"token_type": "Bearer"}), ("authentik", {"aud": API_AUDIENCE})])
def test_a_refresh_token_that_is_described_like_an_access_token(deploy, provider, preset, said):
    rescind = deploy_for(deploy, provider, preset, {"active": True, "client_id": "app", "sub": "jane"} | said)
    assert revoke(rescind, "a-refresh-token") == 200
    verdicts = [rescind.verdict(provider.token("jane", cid=client, azp=client)) for client in ("app", "spa")]
    assert verdicts == ["grant_revoked", "permit"]


@pytest.mark.parametrize("names", [{"sub": "jane"}, {"jti": "r-1"}])
def test_a_revoked_refresh_token_is_remembered_for_as_long_as_its_login_could_last(deploy, provider, names):
    answer = {"active": True, "client_id": "app", "token_type": "refresh_token"} | names
    rescind = deploy_for(deploy, provider, "auth0", answer, max_token_lifetime="1h", max_session_lifetime="90d")
    assert revoke(rescind, "a-refresh-token") == 200
    [effect] = rescind.cli_json("audit")[0]["effects"]
    assert datetime.fromisoformat(effect["until"]).timestamp() > now() + 90 * 86400
    session = {"type": "user", "id": "jane", "properties": {"auth_time": now() - 60, "azp": "app", "jti": "r-1"}}
    question = {"subject": session, "action": {"name": "refresh"}, "resource": {"type": "token", "id": "any"}}
    assert rescind.gate.post("/access/v1/evaluation", json=question, basic=APP).json["decision"] is False


def test_an_issuer_without_introspection_is_told_with_the_callers_credential_alone(deploy, provider):
    rescind = deploy_for(deploy, provider, "auth0")
    assert revoke(rescind, "v1.refresh") == 200
    provider.route("POST", "/revoke", 401)
    assert revoke(rescind, "v1.another") == 503
    assert [caller(request) for request in provider.requests_to("/revoke")] == ["app", "app"]


def test_keycloak_is_asked_as_the_caller_and_unverified_claims_end_nothing(deploy, provider):
    def introspect(request):
        is_shown = caller(request) == "app"
        return {"active": is_shown, "typ": "Refresh", "azp": "app", "sid": "s", "sub": "jane"}

    rescind = deploy_for(deploy, provider, "keycloak", introspect)
    unverifiable = provider.token("jane", key=Key(), typ="Refresh", azp="spa", sid="s")
    assert revoke(rescind, unverifiable, None, client_id="spa") == 200
    [passed] = provider.requests_to("/revoke")
    assert passed.form["client_id"] == "spa" and "Authorization" not in passed.headers
    assert revoke(rescind, "a-refresh-token") == 200
    verdicts = [rescind.verdict(provider.token("jane", azp=client, sid="s")) for client in ("app", "spa")]
    assert verdicts == ["grant_revoked", "permit"]


def test_an_unknown_token_goes_to_no_issuer_if_its_caller_speaks_for_several(deploy, provider, partner):
    endpoint = {"revocation_endpoint": provider.route("POST", "/revoke", 200)}
    client = {"secret": APP[1], "may": ["revoke"], "speaks_for": ["corp", "other"]}
    rescind = deploy(
        {"issuers": {"corp": endpoint, "other": partner.as_issuer(**endpoint)}, "clients": {"app": client}}
    )
    assert revoke(rescind, "whose-is-it") == 200 and not passed_on(provider)


@pytest.mark.parametrize(
    ("preset", "setting", "audience"),
    [
        ("curity", None, "{iss}"),
        ("okta", None, "{iss}/introspect"),
        ("okta", "https://as.example", "https://as.example"),
    ],
)
def test_the_audience_of_our_assertion(deploy, provider, preset, setting, audience):
    login = {"id": "rescind", "private_key": SIGNER.pem}
    rescind = deploy_for(deploy, provider, preset, {"active": False}, client=login, assertion_audience=setting)
    assert revoke(rescind, "unknown") == 200
    claims = decode_jwt(provider.requests_to("/introspect")[0].form["client_assertion"])[1]
    assert claims["aud"] == audience.format(iss=provider.iss)


def test_a_live_token_of_an_issuer_beyond_the_callers_reach_is_no_success(deploy, partner):
    client = {"secret": APP[1], "may": ["revoke"], "speaks_for": ["corp"]}
    rescind = deploy({"issuers": {"other": partner.as_issuer()}, "clients": {"app": client}})
    token = partner.token("jane", client_id="app")
    assert (revoke(rescind, token), rescind.verdict(token)) == (400, "permit")
