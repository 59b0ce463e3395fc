"""Real Keycloak: a user logs in, an administrator logs them out, and the gate refuses their token."""

import pytest

from kit import API_AUDIENCE, EVENT_AUDIENCE, eventually, fresh
from kit.servers.keycloak import Keycloak
from kit.transmitter import stream_metric

REALM = "corp"


@pytest.fixture(scope="module")
def keycloak():
    with Keycloak() as keycloak:
        keycloak.create("", {"realm": REALM, "enabled": True, "attributes": {"ssf.transmitterEnabled": "true"}})
        yield keycloak


# One test rather than three, so that parallel workers do not each start a Keycloak.
def test_a_logout_ends_access_by_push_by_poll_and_by_back_channel(keycloak, deploy, subtests):
    for way in ("push", "poll", "back-channel"):
        with subtests.test(way):
            rescind = deploy(start=False)
            app = connect(keycloak, rescind, way)
            node = rescind.start()
            if way != "back-channel":
                eventually(lambda node=node: stream_metric(node, "healthy") == 1, "a verified stream", timeout=120)
                assert stream_metric(node, "missing_events") == 0
                [stream] = rescind.cli_json("stream", "list", "idp")
                assert stream["description"] == "Rescind (idp)"
            log_in_and_out(keycloak, rescind, app, "session_revoked" if way == "back-channel" else "subject_revoked")
            assert node.terminate() == 0


def log_in_and_out(keycloak, rescind, app, reason):
    (jane, token), (_, bystander) = log_in(keycloak, app), log_in(keycloak, app)
    assert rescind.verdict(token) == "permit"
    keycloak.admin("POST", f"/{REALM}/users/{jane}/logout")
    eventually(lambda: rescind.verdict(token) == reason)
    assert rescind.verdict(bystander) == "permit"


def connect(keycloak, rescind, way):
    """Sets both sides up, and returns the client that users log in to."""
    app, ingest = fresh("app"), f"http://{rescind.addresses['ingest']}"
    audience = {"included.custom.audience": API_AUDIENCE, "access.token.claim": "true"}
    mapper = {"name": "api", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper", "config": audience}
    client = {"clientId": app, "publicClient": True, "directAccessGrantsEnabled": True, "protocolMappers": [mapper]}
    party = {"preset": "keycloak", "iss": f"{keycloak.url}/realms/{REALM}", "jwks_uri": None}
    rescind.configure({"issuers": {"corp": party}, "transmitters": {"idp": party}})

    if way == "back-channel":
        logout = {"backchannel.logout.url": f"{ingest}/v1/logout/idp", "backchannel.logout.session.required": "true"}
        client["attributes"] = logout
        rescind.configure({"transmitters": {"idp": {"audiences": [app]}}})
    else:
        push_url = f"{ingest}/v1/events/idp"
        stream = {"preset": "keycloak", "client": add_receiver(keycloak, push_url)}
        rescind.configure({"streams": {"idp": stream}})
        if way == "push":
            secret = {"authorization": f"Bearer {fresh()}"}
            rescind.configure({"streams": {"idp": {"push_url": push_url}}, "transmitters": {"idp": secret}})
    keycloak.create(f"/{REALM}/clients", client)
    return app


def add_receiver(keycloak, push_url):
    login = {"id": fresh("rescind"), "secret": fresh("secret")}
    attributes = {
        "ssf.enabled": "true",
        "ssf.defaultSubjects": "ALL",
        "ssf.streamAudience": EVENT_AUDIENCE,
        "ssf.validPushUrls": push_url,
    }
    client = {"clientId": login["id"], "secret": login["secret"], "serviceAccountsEnabled": True}
    scopes = {"optionalClientScopes": ["ssf.read", "ssf.manage"]}
    keycloak.create(f"/{REALM}/clients", client | scopes | {"attributes": attributes})
    return login


def log_in(keycloak, app):
    """A new user's id and access token."""
    name = fresh("user")
    profile = {"username": name, "email": f"{name}@example.com", "firstName": "A", "lastName": "B", "enabled": True}
    user = keycloak.create(f"/{REALM}/users", profile | {"credentials": [{"type": "password", "value": "password"}]})
    return user, keycloak.log_in(REALM, app, name, "password")
