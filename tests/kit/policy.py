"""One gate with routes, callers and two issuers, for the tests of each way to ask it."""

from .provider import EVENT_TYPES, now

ROUTES = [
    {"path": "/admin", "require_claims": {"roles": "admin"}},
    {"path": "/admin/help"},
    {"path": "/reports", "require_claims": {"scope": ["read", "export"], "realm.roles": "auditor"}},
    {"path": "/pay", "methods": ["POST"], "min_assurance": "aal2"},
    {"path": "/export", "methods": ["GET"], "min_assurance": "aal2"},
    {"path": "/records", "compliant_device": True, "max_risk": "medium"},
    {
        "path": "/vault",
        "compliant_device": True,
        "max_risk": "low",
        "require_claims": {"roles": "admin"},
        "min_assurance": "aal3",
    },
]
CLIENTS = {
    "api": {"secret": "secret", "may": ["introspect"], "speaks_for": ["corp"]},
    "soc": {"secret": "secret", "may": ["signal"], "speaks_for": ["corp"]},
}


def policy_config(partner):
    """The provider `partner` names its users in `uid`, and only the client `both` may ask about them."""
    return {
        "gate": {"routes": ROUTES},
        "clients": CLIENTS | {"both": CLIENTS["api"] | {"speaks_for": ["corp", "partner"]}},
        "issuers": {"partner": partner.as_issuer(claims={"user": "uid"})},
        "transmitters": {
            "idp": {"reactions": {"token-claims-change": "update_claims"}},
            "partner": partner.as_transmitter(),
        },
    }


def claims_change(provider, user, ago, **claims):
    """`Provider.event` cannot say this, since `claims` is its own argument."""
    events = {EVENT_TYPES["token-claims-change"]: {"event_timestamp": now() - ago, "claims": claims}}
    return provider.event("token-claims-change", user, claims={"events": events})
