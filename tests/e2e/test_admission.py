"""Keys, signatures and the checks that come before an acknowledgement."""

import hmac
import json

import pytest

from kit import EVENT_AUDIENCE, Client, Key, Provider, eventually, fresh, now
from kit.subjects import compound, opaque

ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
SECRET = {"Authorization": "Bearer push-secret"}
LOGOUT = {"http://schemas.openid.net/event/backchannel-logout": {}}


def revoke_globally(node, bearer, user):
    return node.ingest.post("/v1/global-token-revocation/idp", json={"sub_id": opaque(user)}, bearer=bearer).status


def revocation_bearer(provider, **claims):
    return provider.sign({"aud": EVENT_AUDIENCE, "exp": now() + 300} | claims, typ="global-token-revocation+jwt")


def test_every_algorithm_among_keys_that_cannot_be_used(deploy, provider):
    keys = [Key(alg) for alg in ALGORITHMS]
    provider.keys = [{"kty": "oct", "k": "AA"}, {"kty": "AKP"}, keys[0].jwk | {"use": "enc", "kid": "enc"}, "?", *keys]
    rescind = deploy()
    rescind.enforce(*(provider.event("session-revoked", key.alg, key=key) for key in keys))
    assert {rescind.verdict(provider.token(key.alg, key=key)) for key in keys} == {"subject_revoked"}
    assert rescind.verdict(provider.token("jane", key=keys[-1], header={"kid": None})) == "permit"
    assert rescind.verdict(provider.token("jane", key=keys[0], header={"alg": "PS256"})) == "invalid_token"


def test_keys_are_discovered_for_an_issuer_with_a_path(deploy):
    with Provider(path="/realms/demo") as provider:
        undiscovered = {"jwks_uri": None}
        rescind = deploy({"issuers": {"corp": undiscovered}, "transmitters": {"idp": undiscovered}}, provider=provider)
        rescind.enforce(provider.event("session-revoked", "jane"))
        assert rescind.verdict(provider.token("jane")) == "subject_revoked"


def test_a_document_of_another_issuer_is_not_believed(deploy, provider):
    provider.openid_configuration["issuer"] = "https://another.example.com"
    assert deploy({"issuers": {"corp": {"jwks_uri": None}}}).verdict(provider.token("jane")) == "keys_unavailable"


def test_a_withdrawn_key_stops_working_and_the_last_good_ones_outlive_an_outage(deploy, provider):
    rescind = deploy({"trust": {"key_refresh": "1s"}})
    old_token = provider.token("jane")
    assert rescind.verdict(old_token) == "permit"
    provider.withdraw(provider.rotate())
    eventually(lambda: rescind.verdict(old_token) == "invalid_token")
    rescind.enforce(provider.event("session-revoked", "omar"))
    with provider.outage():
        eventually(lambda: "cannot fetch keys" in rescind.nodes[0].log)
        rescind.enforce(provider.event("session-revoked", "jane"))
        assert rescind.verdict(provider.token("jane")) == "subject_revoked"
        assert rescind.verdict(provider.token("jane", key=Key())) == "keys_unavailable"
        reply = rescind.push(provider.event("session-revoked", "jane", key=Key()))
        assert reply.status == 503 and reply.headers["Retry-After"]


@pytest.mark.parametrize("verify", ["ingest", "processor"])
def test_a_new_key_under_the_old_id_is_fetched(deploy, provider, verify):
    rescind = deploy({"transmitters": {"idp": {"verify": verify, "authorization": SECRET["Authorization"]}}})
    token = provider.token("jane")
    rescind.enforce(provider.event("session-revoked", "omar"), headers=SECRET)
    provider.keys.append(new := Key(kid=provider.key.kid))
    rescind.enforce(provider.event("session-revoked", "jane", key=new), headers=SECRET)
    assert rescind.verdict(token) == "subject_revoked"


@pytest.mark.parametrize("journal", ["embedded", "kafka"])
def test_an_authenticated_push_waits_for_its_keys_and_blocks_nobody(deploy, provider, journal):
    with Provider() as sender, Provider() as bystander:
        sender.down = True
        rescind = deploy(
            {
                "issuers": {"other": bystander.as_issuer()},
                "transmitters": {
                    "risk": sender.as_transmitter(speaks_for=["corp"], authorization=SECRET["Authorization"])
                },
                "gate": {"max_staleness": "3s", "routes": [{"path": "/pay", "sensitive": True}]},
            },
            journal=journal,
        )
        for user, key in [("jane", None), ("omar", Key())]:
            assert rescind.push(sender.event("account-disabled", user, key=key), "risk", headers=SECRET).status == 202
        assert rescind.push(provider.event("session-revoked", "ines")).status == 202

        eventually(lambda: rescind.verdict(provider.token("ines"), "/") == "subject_revoked")
        eventually(lambda: rescind.verdict(provider.token("jane"), "/pay") == "blocklist_stale")
        eventually(lambda: rescind.verdict(bystander.token("jane"), "/pay") == "permit")
        assert rescind.verdict(provider.token("jane"), "/") == "permit"

        assert rescind.nodes[0].terminate() == 0
        rescind.nodes[0].start()
        sender.down = False
        rescind.sync()
        assert rescind.verdict(provider.token("jane"), "/") == "account_disabled"
        eventually(lambda: rescind.verdict(provider.token("omar"), "/pay") == "permit")


def test_the_thinnest_ingest_leaves_all_to_the_processor(deploy, provider):
    rescind = deploy({"transmitters": {"idp": {"verify": "processor", "authorization": SECRET["Authorization"]}}})
    mistaken = provider.token("ines")
    rescind.enforce(
        provider.event("session-revoked", "jane"),
        provider.event("session-revoked", "omar", key=Key()),
        provider.event("session-revoked", "omar", key=Key(kid=provider.key.kid)),
        provider.event("session-revoked", "omar", claims={"aud": "https://another.example.com"}),
        mistaken,
        headers=SECRET,
    )
    assert [rescind.verdict(provider.token(user)) for user in ("jane", "omar")] == ["subject_revoked", "permit"]
    assert rescind.push(provider.event("session-revoked", "omar")).json["err"] == "authentication_failed"
    kept = b"".join(file.read_bytes() for file in (rescind.folder / "data").iterdir()).decode(errors="replace")
    assert not any(secret in kept + rescind.nodes[0].log for secret in (mistaken, "push-secret"))


def test_one_kind_of_jwt_never_passes_as_another(deploy, provider):
    rescind = deploy({"issuers": {"corp": {"preset": "keycloak", "audiences": [EVENT_AUDIENCE]}}})
    usual = {"aud": EVENT_AUDIENCE, "sub": "jane", "exp": now() + 60}
    event = provider.event("session-revoked", "jane", claims=usual, header={"typ": "JWT"})
    logout = provider.sign(usual | {"events": LOGOUT}, typ="JWT")
    bearer = revocation_bearer(provider, sub="jane")
    id_token = provider.sign(usual | {"typ": "ID"}, typ="JWT")

    assert {rescind.push(jwt).status for jwt in (logout, bearer, id_token)} == {400}
    for jwt in (event, bearer, id_token):
        assert rescind.ingest.post("/v1/logout/idp", form={"logout_token": jwt}).status == 400
    assert {revoke_globally(rescind, jwt, "jane") for jwt in (event, logout, id_token)} == {401}
    assert {rescind.verdict(jwt) for jwt in (event, logout, bearer, id_token)} == {"invalid_token"}


def test_strict_mode_max_age_and_hmac(deploy, provider):
    rescind = deploy({"transmitters": {"idp": {"strict": True, "max_age": "5m", "hmac_secret": "key"}}})

    def push(event, **headers):
        tag = hmac.new(b"key", event.encode(), "sha256").hexdigest()
        return rescind.push(event, headers={"X-Hub-Signature-256": f"sha256={tag}"} | headers).status

    good = provider.event("session-revoked", "jane")
    faults = [{"jti": None}, {"sub_id": None}, {"iss": provider.iss + "/"}, {"iat": now() - 400}]
    assert {push(provider.event("session-revoked", "jane", claims=claims)) for claims in faults} == {400}
    assert [push(good, **{"Content-Type": "text/plain"}), rescind.push(good).status, push(good)] == [400, 400, 202]


def test_size_and_nesting_have_limits(deploy, provider):
    rescind = deploy()
    # A connection with a body unread may be closed after the answer, without a word in it.
    for body in ["x" * (256 * 1024 + 1), "x" * 12_000_000, iter([b"x" * 1024] * 257)]:
        with Client(rescind.ingest.url) as ingest:
            assert ingest.post("/v1/events/idp", body).status == 413
    assert rescind.push(provider.event("session-revoked", "jane", deep=json.loads("[" * 70 + "]" * 70))).status == 400
    declared = {"Content-Length": "9000000", "Connection": "close"}
    assert rescind.gate.post("/v1/check", bearer=provider.token("jane"), headers=declared).status == 200
    assert rescind.verdict(provider.token("jane", padding="x" * 30_000)) == "invalid_token"
    rescind.enforce(provider.event("session-revoked", "jane", reason_admin={"en": "x" * 180_000}))
    assert rescind.verdict(provider.token("jane")) == "subject_revoked"


def test_a_bearer_revokes_one_subject_across_replicas_and_restarts(deploy, provider):
    rescind = deploy(journal="kafka")
    replica = rescind.start("ingest")
    bearer, users = revocation_bearer(provider), [fresh() for _ in range(3)]
    assert [revoke_globally(node, bearer, user) for node, user in [(rescind, users[0]), (replica, users[1])]] == [
        204
    ] * 2
    rescind.sync()
    assert rescind.nodes[0].terminate() == 0
    rescind.nodes[0].start()
    assert [revoke_globally(replica, bearer, user) for user in (users[2], users[0])] == [204] * 2
    rescind.sync()
    assert [rescind.verdict(provider.token(user)) for user in users] == ["subject_revoked", "permit", "permit"]
    for expiry in (None, now() - 120, now() + 7200):
        assert revoke_globally(replica, revocation_bearer(provider, exp=expiry), users[1]) == 401
    whole_tenant = {"sub_id": compound(tenant="t")}
    hourly = revocation_bearer(provider, exp=now() + 3600)
    assert replica.ingest.post("/v1/global-token-revocation/idp", json=whole_tenant, bearer=hourly).status == 400
