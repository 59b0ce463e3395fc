"""Tokens and keys as real issuers make and publish them."""

import gzip
import json
import time
import uuid

import pytest

from kit import API_AUDIENCE, Key, WebServer, eventually, now, subjects

OPS = {"clients": {"ops": {"secret": "an-operators-long-secret", "may": ["operate"]}}}


def issuer(**settings):
    return OPS | {"issuers": {"corp": settings}}


def order(rescind, *arguments):
    rescind.cli(*arguments, "--reason", "a test", "--wait")


def restart(rescind, changes):
    rescind.configure(changes)
    rescind.node("gate").restart()


def test_aliases_are_one_party_and_what_was_stored_under_one_still_counts(deploy, provider):
    custom = "https://login.example.com/"
    rescind = deploy(issuer())
    order(rescind, "revoke", "--user", "jane", "--hold")
    renamed = {"iss": custom, "aliases": [provider.iss]}
    restart(rescind, {"issuers": {"corp": renamed}, "transmitters": {"idp": renamed}})

    def verdicts(sub, **claims):
        return {rescind.verdict(provider.token(sub, iss=iss, **claims)) for iss in (custom, provider.iss)}

    rescind.enforce(provider.event("session-revoked", "omar"))
    assert [verdicts(sub) for sub in ("jane", "omar", "ida")] == [{"account_disabled"}, {"subject_revoked"}, {"permit"}]
    order(rescind, "release", "--user", "jane")
    assert verdicts("jane", iat=now() + 30) == {"permit"} and rescind.cli_json("holds") == []


def test_one_table_serves_the_allowed_tenants_and_an_event_spares_the_others(deploy, provider):
    template = f"{provider.url}/{{tenantid}}/v2.0"
    metadata = {"issuer": template, "jwks_uri": provider.jwks_uri}
    provider.route("GET", "/common/v2.0/.well-known/openid-configuration", metadata)
    config = issuer(preset="entra", iss=template, jwks_uri=None, tenants=["a", "b"])
    rescind = deploy(config | {"transmitters": {"idp": {"speaks_for": ["corp"]}}})

    def verdict(tenant, **claims):
        usual = {"iss": template.format(tenantid=tenant), "tid": tenant, "oid": "jane"}
        return rescind.verdict(provider.token("pairwise", **usual | claims))

    assert [verdict("a"), verdict("c"), verdict("a", tid="b"), verdict("a", tid=None)] == [
        "permit",
        *["invalid_token"] * 3,
    ]
    subject = {"format": "iss_sub", "iss": template.format(tenantid="a"), "sub": "jane"}
    rescind.enforce(provider.event("session-revoked", subject))
    assert [verdict("a"), verdict("b")] == ["subject_revoked", "permit"]
    order(rescind, "revoke", "--email", "Jane@example.com")
    assert [verdict("b", upn="jane@example.com"), verdict("b")] == ["subject_revoked", "permit"]


def test_an_order_for_all_of_one_tenant_spares_the_others_without_a_preset(deploy, provider):
    template = f"{provider.url}/{{tenantid}}"
    rescind = deploy(issuer(iss=template) | {"transmitters": None})
    order(rescind, "revoke", "--all", "--issuer", template.format(tenantid="a"))
    tokens = [provider.token("jane", iss=template.format(tenantid=tenant), tid=tenant) for tenant in "ab"]
    assert [rescind.verdict(token) for token in tokens] == ["subject_revoked", "permit"]


def test_a_tenant_with_a_table_of_its_own_is_foreign_to_who_speaks_only_for_the_others(deploy, provider):
    template = f"{provider.url}/{{tenantid}}"
    config = issuer(iss=template) | {"transmitters": None}
    config["issuers"]["own"] = provider.as_issuer(iss=template.format(tenantid="a"))
    rescind = deploy(config, start=False)
    rescind.configure({"clients": {"ops": {"speaks_for": ["corp"]}}})
    rescind.start()
    own, other = (provider.token("jane", iss=template.format(tenantid=tenant), tid=tenant) for tenant in "ab")
    rescind.cli("revoke", "--token", own, "--reason", "a test", expect=1)
    order(rescind, "revoke", "--token", other)
    assert [rescind.verdict(own), rescind.verdict(other)] == ["permit", "token_revoked"]


def test_a_guid_matches_in_any_case_from_either_side(deploy, provider):
    rescind, (one, other) = deploy(issuer()), (str(uuid.uuid4()) for _ in range(2))
    order(rescind, "revoke", "--device", f"{{{one.upper()}}}")
    rescind.enforce(provider.event("session-revoked", subjects.compound(user=provider.user("jane"), device=other)))
    tokens = [provider.token("omar", device_id=one), provider.token("jane", device_id=other.upper())]
    assert [rescind.verdict(token) for token in tokens] == ["subject_revoked"] * 2


def test_an_okta_login_matches_in_any_case_and_an_okta_id_does_not(deploy, provider):
    rescind = deploy(issuer(preset="okta", ignore_case=[]))
    order(rescind, "revoke", "--user", "Ida.Stored")
    restart(rescind, issuer(ignore_case=None))
    order(rescind, "revoke", "--user", "JANE.doe", "--user", "00uAbC")
    for sub, uid, verdict in [
        ("Jane.Doe", "00u1", "subject_revoked"),
        ("Ida.Stored", "00u2", "subject_revoked"),
        ("omar", "00uAbC", "subject_revoked"),
        ("omar", "00uabc", "permit"),
    ]:
        assert rescind.verdict(provider.token(sub, uid=uid)) == verdict


def test_cognito(deploy, provider):
    rescind = deploy(issuer(preset="cognito", audiences=["web"]))
    usual = {"aud": None, "client_id": "web", "token_use": "access", "username": "jane", "cognito:groups": ["admins"]}

    def verdict(**claims):
        return rescind.verdict(provider.token("1", **usual | claims))

    assert [verdict(), verdict(client_id="other", aud="web"), verdict(token_use="id")] == [
        "permit",
        *["invalid_token"] * 2,
    ]
    order(rescind, "revoke", "--user", "jane")
    assert [verdict(), verdict(username="omar")] == ["subject_revoked", "permit"]


def test_google_with_and_without_a_scheme(deploy, provider):
    party = {"preset": "google", "iss": "https://accounts.google.com"}
    rescind = deploy({"issuers": {"corp": party}, "transmitters": {"idp": party}})
    subject = {"subject_type": "iss-sub", "iss": "https://accounts.google.com/", "sub": "7"}
    rescind.enforce(provider.event("sessions-revoked", subject, claims={"iss": "https://accounts.google.com/"}))
    verdicts = [rescind.verdict(provider.token(sub, iss="accounts.google.com")) for sub in ("7", "8")]
    assert verdicts == ["subject_revoked", "permit"]


def test_kubernetes_wants_a_credential_for_its_keys_and_no_other_origin_gets_it(deploy, provider):
    def guarded(request):
        if request.headers.get("Authorization") != "Bearer pod-token":
            return 403
        if "application/jwk-set+json" not in request.headers["Accept"]:
            return 406
        return (302, "", {"Location": elsewhere.route("GET", "/keys", {"keys": [provider.key.jwk]})})

    with WebServer() as elsewhere:
        provider.route("GET", provider.jwks_path, guarded)
        rescind = deploy(issuer(preset="kubernetes", jwks_uri=None, jwks_authorization="pod-token"))
        pod = {"kubernetes.io": {"namespace": "shop", "pod": {"uid": "p-1"}}, "exp": now() + 365 * 86400}
        token = provider.token("system:serviceaccount:shop:cart", aud=[API_AUDIENCE], **pod)
        assert rescind.verdict(token) == "permit"
        assert not any("Authorization" in request.headers for request in elsewhere.requests)
        order(rescind, "revoke", "--tenant", "shop")
        assert rescind.verdict(token) == "subject_revoked"


def test_a_spiffe_token_without_iss_is_taken_and_can_be_revoked(deploy, provider):
    provider.keys = [provider.key.jwk | {"use": "jwt-svid"}]
    rescind = deploy(issuer(iss="spiffe://example.org") | {"transmitters": None})
    token = provider.token("spiffe://example.org/cart", iss=None, jti=None)
    stranger = provider.token("spiffe://example.org.test/cart", iss=None)
    assert [rescind.verdict(token), rescind.verdict(stranger)] == ["permit", "invalid_token"]
    order(rescind, "revoke", "--token", token)
    assert rescind.verdict(token) == "token_revoked"


def test_times_and_required_kinds(deploy, provider):
    rescind, at = deploy(issuer(backdated_by="5m", require=["user"])), now() - 100
    rescind.enforce(provider.event("session-revoked", "jane", at=at))
    earlier_login = time.strftime("%Y-%m-%dT%H:%M:%S.120Z", time.gmtime(at - 1))
    for sub, claims, verdict in [
        ("jane", {"iat": at - 300}, "subject_revoked"),
        ("jane", {"iat": at - 299}, "permit"),
        ("jane", {"iat": at - 299, "auth_time": earlier_login}, "subject_revoked"),
        ("jane", {"iat": at - 299, "auth_time": earlier_login.removesuffix("Z")}, "subject_revoked"),
        (None, {"act": {"sub": "agent"}}, "invalid_token"),
    ]:
        token = provider.token(sub, **claims)
        assert rescind.verdict(token) == rescind.cli_json("explain", token)[0]["verdict"] == verdict


def test_half_an_emoji_spoils_neither_a_token_nor_an_event(deploy, provider):
    rescind, token = deploy(), provider.token("jane", name="Jane \ud83d")
    assert rescind.verdict(token) == "permit"
    rescind.enforce(provider.event("session-revoked", "jane", reason_admin={"en": "\udc00 left"}))
    assert rescind.verdict(token) == "subject_revoked"


@pytest.mark.parametrize("headers", [{"Content-Encoding": "gzip"}, {}])
def test_keys_may_come_gzipped(deploy, provider, headers):
    packed = gzip.compress(json.dumps({"keys": [provider.key.jwk]}).encode())
    provider.route("GET", provider.jwks_path, (200, packed, headers))
    assert deploy().verdict(provider.token("jane")) == "permit"


def test_a_new_key_under_the_old_kid_loses_nothing_during_an_outage(deploy, provider):
    rescind = deploy()
    rescind.enforce(provider.event("session-revoked", "omar"))
    assert rescind.verdict(provider.token("jane")) == "permit"
    provider.key = Key(kid=provider.key.kid)
    provider.keys = [provider.key]
    token, event = provider.token("jane"), provider.event("session-revoked", "jane")
    with provider.outage():
        assert (rescind.verdict(token), rescind.push(event).status) == ("keys_unavailable", 503)
    eventually(lambda: rescind.verdict(token) == "permit")
    rescind.enforce(event)
    assert rescind.verdict(token) == "subject_revoked"


def test_an_empty_key_set_is_an_outage(deploy, provider):
    rescind, token = deploy(), provider.token("jane")
    rescind.enforce(provider.event("session-revoked", "omar"))
    assert rescind.verdict(token) == "permit"
    provider.keys, unknown = [], Key()
    assert rescind.verdict(provider.token("jane", key=unknown)) == "keys_unavailable"
    assert rescind.push(provider.event("session-revoked", "ida", key=unknown)).status == 503
    assert rescind.verdict(token) == "permit"
    rescind.enforce(provider.event("session-revoked", "jane"))
    assert rescind.verdict(token) == "subject_revoked"
