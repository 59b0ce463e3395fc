"""A run in Markdown."""

from collections import Counter
from itertools import pairwise
from statistics import median

from .history import PERMIT, UNDECIDED, Result
from .nemesis import FAULTS


def report(history, blows, found):
    results = Counter(push.result for push in history.pushes)
    verdicts = Counter(check.verdict for check in history.checks)
    refused = len(history.checks) - verdicts[PERMIT] - verdicts[UNDECIDED]
    lines = [
        "Pushes: " + ", ".join(f"{results[result]:,} {result.value}" for result in Result),
        f"Checks under load: {verdicts[PERMIT]:,} permitted, {refused:,} refused, {verdicts[UNDECIDED]:,} undecided",
        f"Final checks: {len(history.final_checks):,}. Syncs: {len(history.syncs):,}",
        f"Faults: {len(blows)}, {sum(not blow.alone for blow in blows)} of them in storms",
        f"Violations: {dict(Counter(violation.rule for violation in found)) or 'none'}",
        *(f"  {violation}, during {_during(blows, violation.when)}" for violation in found[:20]),
        "",
        "| Fault | Times | Recovery, median | Recovery, longest | No push acknowledged | A gate undecided |",
        "|---|---|---|---|---|---|",
    ]
    # In a storm there is no telling which fault took the time.
    measured = [blow for blow in blows if blow.alone] or blows
    acknowledged = [push.ended for push in history.pushes if push.result is Result.ACKNOWLEDGED]
    decided = [
        [check.ended for check in history.checks if check.gate == gate and check.verdict != UNDECIDED]
        for gate in history.blocklists
    ]
    for name in FAULTS:
        if ours := [blow for blow in measured if blow.name == name]:
            seconds = [
                median(blow.recovery for blow in ours),
                max(blow.recovery for blow in ours),
                max(_longest_gap(acknowledged, blow) for blow in ours),
                max(_longest_gap(times, blow) for blow in ours for times in decided),
            ]
            cells = [name[0].upper() + name[1:], str(len(ours)), *(f"{it:.1f} s" for it in seconds)]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _longest_gap(times, blow):
    inside = sorted(time for time in times if blow.began < time < blow.ended)
    return max(later - earlier for earlier, later in pairwise([blow.began, *inside, blow.ended]))


def _during(blows, time):
    return [blow.name for blow in blows if time is not None and blow.began <= time <= blow.ended] or "no fault"
