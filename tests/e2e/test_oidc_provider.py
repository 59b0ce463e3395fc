"""Logout, introspection and revocation with a real authorization server: the npm package `oidc-provider`."""

import re
from urllib.parse import parse_qs, urlsplit

import pytest

from kit import API_AUDIENCE, ROOT, Client, Process, eventually, free_port, fresh, installed

APP = ("app", "app-secret")
REDIRECT = "https://app.example.com/back"


@pytest.fixture(scope="module")
def server():
    with Client(f"http://127.0.0.1:{free_port()}") as client:
        yield client


@pytest.fixture(scope="module")
def rescind(module_deploy, server):
    discovered = {"iss": server.url, "jwks_uri": None}
    ours = {"client": {"id": "rescind", "secret": "rescind-secret"}, "opaque_tokens": True}
    config = {
        "issuers": {"corp": discovered | ours},
        "transmitters": {"idp": discovered | {"audiences": ["app"]}},
        "clients": {"app": {"secret": APP[1], "may": ["revoke"]}},
    }
    rescind = module_deploy(config, start=False)
    logout_url = f"http://{rescind.addresses['ingest']}/v1/logout/idp"
    script, modules = ROOT / "tests/kit/servers/oidc_provider.mjs", installed("oidc_provider")["OIDC_PROVIDER"]
    argv = ["node", script, urlsplit(server.url).port, logout_url, modules]
    with Process(argv, rescind.folder / "oidc-provider.log", ready=lambda: server.get("/jwks").status == 200):
        rescind.start()
        yield rescind


class Login:
    """A browser that has logged in, and the tokens that the application got."""

    def __init__(self, server, resource=API_AUDIENCE):
        self.server, self.cookies = server, {}
        query = f"client_id=app&response_type=code&scope=openid+api&resource={resource}&login_hint={fresh()}"
        location = f"/auth?{query}&redirect_uri={REDIRECT}"
        while not location.startswith(REDIRECT):
            location = self.visit("GET", location.removeprefix(server.url)).headers["Location"]
        code = parse_qs(urlsplit(location).query)["code"][0]
        self.fetch_tokens(grant_type="authorization_code", code=code, redirect_uri=REDIRECT)

    def visit(self, method, path, **options):
        headers = {"Cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}
        reply = self.server.request(method, path, headers=headers, **options)
        self.cookies |= dict(cookie.split(";")[0].split("=", 1) for cookie in reply.headers.get_all("Set-Cookie", []))
        return reply

    def fetch_tokens(self, **form):
        tokens = self.server.post("/token", form=form, basic=APP).json
        self.access, self.refresh = tokens["access_token"], tokens["refresh_token"]

    def log_out(self):
        xsrf = re.search(r'name="xsrf" value="(\w+)"', self.visit("GET", "/session/end").text)[1]
        self.visit("POST", "/session/end/confirm", form={"xsrf": xsrf, "logout": "yes"})


def revoke(rescind, token):
    assert rescind.ingest.post("/oauth2/revoke", form={"token": token}, basic=APP).status == 200
    rescind.sync()


def is_active(server, token):
    return server.post("/token/introspection", form={"token": token}, basic=APP).json["active"]


def test_a_logout_ends_the_users_token(rescind, server):
    jane, omar = Login(server), Login(server)
    assert rescind.verdict(jane.access) == "permit"
    jane.log_out()
    eventually(lambda: rescind.verdict(jane.access) == "subject_revoked")
    assert rescind.verdict(omar.access) == "permit"


def test_an_access_token_ends_alone(rescind, server):
    login = Login(server)
    revoke(rescind, login.access)
    assert rescind.verdict(login.access) == "token_revoked"
    login.fetch_tokens(grant_type="refresh_token", refresh_token=login.refresh)
    assert rescind.verdict(login.access) == "permit"


def test_only_the_active_refresh_token_ends_the_grant_here_and_there(rescind, server):
    login = Login(server)
    replaced = login.refresh
    login.fetch_tokens(grant_type="refresh_token", refresh_token=replaced)
    revoke(rescind, replaced)
    assert rescind.verdict(login.access) == "permit" and is_active(server, login.refresh)
    revoke(rescind, login.refresh)
    assert rescind.verdict(login.access) == "grant_revoked" and not is_active(server, login.refresh)


def test_an_opaque_token_is_introspected_and_revoked(rescind, server):
    login = Login(server, "https://opaque.example.com")
    assert "." not in login.access and rescind.verdict(login.access) == "permit"
    revoke(rescind, login.access)
    assert rescind.verdict(login.access) == "token_revoked" and not is_active(server, login.access)
