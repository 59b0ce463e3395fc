"""A stand-in identity provider: it publishes keys, issues access tokens and signs security events."""

import time

from .keys import Key, decode_jwt, fresh, without_none
from .web import WebServer

API_AUDIENCE = "https://api.example.com"
EVENT_AUDIENCE = "https://rescind.example.com"

_EVENTS_BY_PROFILE = {
    "caep": """assurance-level-change credential-change device-compliance-change risk-level-change
        session-established session-presented session-revoked token-claims-change""",
    "risc": """account-credential-change-required account-disabled account-enabled account-purged
        credential-compromise identifier-changed identifier-recycled opt-in opt-out-cancelled opt-out-effective
        opt-out-initiated recovery-activated recovery-information-changed sessions-revoked""",
    "oauth": "client-disabled token-issued token-revoked tokens-revoked",
    "ssf": "stream-updated verification",
}
EVENT_TYPES = {
    name: f"https://schemas.openid.net/secevent/{profile}/event-type/{name}"
    for profile, names in _EVENTS_BY_PROFILE.items()
    for name in names.split()
}


def now():
    return int(time.time())


class Provider(WebServer):
    """Both an issuer and a transmitter, named `iss`: its URL followed by `path`.

    `keys` is what it publishes (a `Key`, or any JWK as a dict) and `key` what it signs with.
    `openid_configuration` and `ssf_configuration` are its discovery documents. A test may change all four.
    In every builder, a claim or header given as None is left out.
    """

    #: When the running test began. Tokens are dated by it, so that a slow test's do not outgrow its events.
    test_began = now()

    def __init__(self, alg="ES256", *, path="", tls=None):
        super().__init__(tls=tls)
        self.iss = self.url + path
        self.key = Key(alg)
        self.keys = [self.key]
        path = path.rstrip("/")
        self.jwks_path = f"{path}/keys"
        self.jwks_uri = self.route("GET", self.jwks_path, self._jwks)
        self.openid_configuration = {"issuer": self.iss, "jwks_uri": self.jwks_uri}
        self.ssf_configuration = self.openid_configuration | {
            "spec_version": "1_0",
            "delivery_methods_supported": ["urn:ietf:rfc:8935", "urn:ietf:rfc:8936"],
        }
        self.route("GET", f"{path}/.well-known/openid-configuration", lambda _: self.openid_configuration)
        self.route("GET", f"/.well-known/ssf-configuration{path}", lambda _: self.ssf_configuration)

    def rotate(self, alg=None):
        """Publishes a new key and signs with it from now on. Returns the old one, which stays published."""
        old, self.key = self.key, Key(alg or self.key.alg)
        self.keys.append(self.key)
        return old

    def withdraw(self, key):
        self.keys.remove(key)

    def as_issuer(self, **settings):
        """This provider as a table under `[issuers]`."""
        return {"iss": self.iss, "jwks_uri": self.jwks_uri, "audiences": [API_AUDIENCE]} | settings

    def as_transmitter(self, **settings):
        """This provider as a table under `[transmitters]`."""
        return {"iss": self.iss, "jwks_uri": self.jwks_uri, "audiences": [EVENT_AUDIENCE]} | settings

    def user(self, sub):
        return {"format": "iss_sub", "iss": self.iss, "sub": sub}

    def jwt_id(self, token):
        """The subject that names one access token."""
        return {"format": "jwt_id", "iss": self.iss, "jti": decode_jwt(token)[1]["jti"]}

    def token(self, sub, *, key=None, header=None, **claims):
        """An access token. By default it was issued ten seconds before the test, so it is older than its events."""
        standard = {"sub": sub, "aud": API_AUDIENCE, "iat": self.test_began - 10, "exp": now() + 3600}
        return self.sign(standard | claims, key=key, **{"typ": "at+jwt"} | (header or {}))

    def event(self, kind, subject, *, at=None, key=None, header=None, claims=None, **members):
        """A SET with one event, whose `members` are the further arguments.

        `kind` is a name in `EVENT_TYPES`, or a URI. `subject` is a subject identifier, or a user's `sub`.
        `at` is the `event_timestamp`, and `claims` go at the top level.
        """
        standard = {
            "aud": EVENT_AUDIENCE,
            "sub_id": self.user(subject) if isinstance(subject, str) else subject,
            "events": {kind if ":" in kind else EVENT_TYPES[kind]: without_none({"event_timestamp": at} | members)},
        }
        return self.sign(standard | (claims or {}), key=key, **{"typ": "secevent+jwt"} | (header or {}))

    def sign(self, claims, *, key=None, **header):
        """Any other JWT, with `iss`, `iat` and `jti` filled in."""
        return (key or self.key).sign({"iss": self.iss, "iat": now(), "jti": fresh("jti")} | claims, **header)

    def _jwks(self, _request):
        return {"keys": [key.jwk if isinstance(key, Key) else key for key in self.keys]}
