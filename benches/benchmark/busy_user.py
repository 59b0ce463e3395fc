"""What a check costs for one user who has had thousands of events, none of which makes another redundant."""

import tempfile
from typing import Any

from kit import Deployment, Provider, now, subjects

from . import machine, names
from .rig import Rig

EVENTS = 3000
CHECKS = 200
USER = "busy"
CLAIMS_CHANGE = "https://schemas.openid.net/secevent/caep/event-type/token-claims-change"
CONFIG = {
    "transmitters": {"idp": {"reactions": {"token-claims-change": "update_claims"}}},
    "gate": {"routes": [{"path": "/", "compliant_device": True, "max_risk": "medium", "min_assurance": "aal1"}]},
}


def checks(rig: Rig) -> None:
    for contender, blocklist in ((names.MEMORY, "memory"), (names.REDIS, rig.redis())):
        for milliseconds in cpu_per_check(blocklist, len(rig.rounds)):
            rig.figures.add(names.BUSY_USER, contender, milliseconds)


def cpu_per_check(blocklist: Any, rounds: int) -> list[float]:
    """In milliseconds, for each round. The token is permitted, so every rule has to look at every field."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Provider() as provider,
        Deployment(folder, provider, CONFIG, blocklist=blocklist) as rescind,
    ):
        pid = rescind.start().pid
        first = now() - EVENTS
        rescind.enforce(*(_event(provider, number, first + number) for number in range(EVENTS)))
        token = provider.token(USER, iat=first - 1, acr="aal1", roles=["admin", "user"])
        costs = []
        for _ in range(rounds):
            before = machine.cpu_seconds(pid)
            for _ in range(CHECKS):
                assert rescind.verdict(token, "/orders") == "permit"
            costs.append((machine.cpu_seconds(pid) - before) * 1000 / CHECKS)
        return costs


def _event(provider: Provider, number: int, at: int) -> Any:
    """In turn: a device fails, it complies again, a session's risk changes, and the user's roles do."""
    user = provider.user(USER)
    device = subjects.compound(user=user, device=f"device-{number // 4}")
    match number % 4:
        case 0:
            return provider.event("device-compliance-change", device, at=at, current_status="not-compliant")
        case 1:
            return provider.event("device-compliance-change", device, at=at, current_status="compliant")
        case 2:
            session = subjects.compound(user=user, session=f"session-{number}")
            return provider.event("risk-level-change", session, at=at, current_level="MEDIUM")
    change = {"event_timestamp": at, "claims": {"roles": ["user", f"role-{number}"]}}
    return provider.event(CLAIMS_CHANGE, user, claims={"events": {CLAIMS_CHANGE: change}})
