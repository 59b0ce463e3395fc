"""The checker on histories written by hand. Gates `a` and `b` share a blocklist, and `c` has its own."""

import pytest

from .checker import violations
from .history import PERMIT, UNDECIDED, Check, History, Push, Result, Sync

REVOKED = "session_revoked"
TOKEN, BYSTANDER = 1, 2


def rules(*checks, result=Result.ACKNOWLEDGED, syncs=(), final=(REVOKED, REVOKED)):
    """The rules broken around one push, made from 10 to 11. `final` is what `a` and `c` say in the end."""
    history = History(
        {"a": "shared", "b": "shared", "c": "own"},
        pushes=[Push(TOKEN, REVOKED, result, 10, 11)],
        checks=list(checks),
        syncs=list(syncs),
        final_checks=[Check(TOKEN, gate, verdict, 90, 91) for gate, verdict in zip("ac", final, strict=False)],
    )
    return {violation.rule for violation in violations(history)}


def check(verdict, began, gate="a", token=TOKEN):
    return Check(token, gate, verdict, began, began + 1)


def test_an_event_may_take_a_while_and_a_gate_may_not_know():
    assert not rules(check(PERMIT, 5), check(PERMIT, 20), check(REVOKED, 30), check(UNDECIDED, 40), check(REVOKED, 50))


@pytest.mark.parametrize("final", [(PERMIT, REVOKED), (REVOKED, PERMIT)])
def test_an_acknowledged_event_must_be_in_every_blocklist_in_the_end(final):
    assert rules(final=final) == {"lost"}


@pytest.mark.parametrize(
    ("syncs", "expected"),
    [
        ([Sync("a", 12, 13)], {"lost"}),
        ([Sync("a", 12, 13), Sync("a", 5, 14)], {"lost"}),
        ([Sync("a", 10.5, 13)], set()),
        ([Sync("a", 12, 20.5)], set()),
        ([Sync("c", 12, 13)], set()),
    ],
)
def test_a_sync_binds_its_gate_to_what_was_acknowledged_before_it(syncs, expected):
    assert rules(check(PERMIT, 20), syncs=syncs) == expected


@pytest.mark.parametrize(("gate", "expected"), [("a", {"readmitted"}), ("b", {"readmitted"}), ("c", set())])
def test_a_refusal_binds_every_gate_on_that_blocklist(gate, expected):
    assert rules(check(PERMIT, 30, gate), check(REVOKED, 20)) == expected


def test_checks_that_overlap_have_no_order():
    assert not rules(check(REVOKED, 20), check(PERMIT, 20.5))


def test_an_unknown_push_may_go_either_way_but_not_back():
    assert not rules(result=Result.UNKNOWN, syncs=[Sync("a", 12, 13)], final=(PERMIT, REVOKED))
    assert rules(check(REVOKED, 20), result=Result.UNKNOWN, final=(PERMIT, PERMIT)) == {"readmitted"}


def test_a_failed_push_revokes_nothing():
    assert not rules(result=Result.FAILED, final=(PERMIT, PERMIT))
    assert rules(result=Result.FAILED) == {"wrongly refused"}


@pytest.mark.parametrize(
    "refusal", [check(REVOKED, 20, token=BYSTANDER), check(REVOKED, 5), check("account_disabled", 20)]
)
def test_a_refusal_needs_an_event_that_gives_its_reason(refusal):
    assert rules(refusal) == {"wrongly refused"}


@pytest.mark.parametrize("final", [(), (REVOKED,), (REVOKED, UNDECIDED)])
def test_silence_proves_nothing(final):
    assert rules(final=final) == {"unproven"}
