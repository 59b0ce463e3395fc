"""Finds in a history whatever breaks the promise. It knows nothing of the faults."""

import math
from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

from .history import PERMIT, UNDECIDED, Result


class Violation(NamedTuple):
    rule: str
    token: int
    #: A gate or a blocklist.
    where: str
    when: float | None


def violations(history):
    """An empty list if the history keeps every rule."""
    checks = history.checks + history.final_checks
    rules = {
        "lost": _lost(history, checks),
        "readmitted": _readmitted(history, checks),
        "wrongly refused": _wrongly_refused(history, checks),
    }
    found = [Violation(rule, it.token, it.gate, it.began) for rule, broken in rules.items() for it in broken]
    return found + [Violation("unproven", token, blocklist, None) for token, blocklist in _unproven(history)]


def _lost(history, checks):
    """Permits of a token whose event was acknowledged before a sync of that gate, or before the final checks."""
    acknowledged = {it.token: it.ended for it in history.pushes if it.result is Result.ACKNOWLEDGED}
    promised = {gate: _promises(it for it in history.syncs if it.gate == gate) for gate in history.blocklists}
    final = set(history.final_checks)
    for check in checks:
        if check.verdict == PERMIT and check.token in acknowledged:
            enforced_until = math.inf if check in final else promised[check.gate](check.began)
            if acknowledged[check.token] < enforced_until:
                yield check


def _promises(syncs):
    """A function from a time to the latest start of a sync that had ended by then."""
    syncs = sorted(syncs, key=lambda it: it.ended)
    ends = [it.ended for it in syncs]
    starts = list(accumulate((it.began for it in syncs), max, initial=-math.inf))
    return lambda time: starts[bisect_right(ends, time)]


def _readmitted(history, checks):
    """Permits of a token that any gate on the same blocklist had refused before."""
    first_refusal = {}
    for check in filter(_is_refusal, checks):
        place = check.token, history.blocklists[check.gate]
        first_refusal[place] = min(check.ended, first_refusal.get(place, math.inf))
    for check in checks:
        place = check.token, history.blocklists[check.gate]
        if check.verdict == PERMIT and first_refusal.get(place, math.inf) < check.began:
            yield check


def _wrongly_refused(history, checks):
    """Refusals for which no event can have given that reason yet."""
    possible = {it.token: it for it in history.pushes if it.result is not Result.FAILED}
    for check in filter(_is_refusal, checks):
        push = possible.get(check.token)
        if push is None or check.ended < push.began or check.verdict != push.reason:
            yield check


def _unproven(history):
    """A gate that only ever says 503 keeps the other rules, so each blocklist must decide on each event in the end."""
    decided = {(it.token, history.blocklists[it.gate]) for it in history.final_checks if it.verdict != UNDECIDED}
    blocklists = sorted(set(history.blocklists.values()))
    return [(it.token, name) for it in history.pushes for name in blocklists if (it.token, name) not in decided]


def _is_refusal(check):
    return check.verdict not in (PERMIT, UNDECIDED)
