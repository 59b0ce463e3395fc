"""What the clients saw. Times are `time.monotonic()`, and each operation took effect between its two."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

PERMIT = "permit"
#: Any 503, or no answer at all.
UNDECIDED = "undecided"


class Result(Enum):
    ACKNOWLEDGED = "acknowledged"
    #: The event was turned away, or never sent.
    FAILED = "failed"
    #: A 5xx or no answer: the event may take effect at any later time, or never.
    UNKNOWN = "unknown"


class Push(NamedTuple):
    """The one event that revokes `token`, after which a gate should give `reason`."""

    token: int
    reason: str
    result: Result
    began: float
    ended: float


class Check(NamedTuple):
    token: int
    gate: str
    verdict: str
    began: float
    ended: float


class Sync(NamedTuple):
    """A `/v1/sync` that was answered 204."""

    gate: str
    began: float
    ended: float


@dataclass
class History:
    #: The blocklist that each gate reads.
    blocklists: dict[str, str]
    pushes: list[Push] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    syncs: list[Sync] = field(default_factory=list)
    #: Made once every fault is mended and the load has stopped.
    final_checks: list[Check] = field(default_factory=list)
