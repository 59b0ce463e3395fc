"""The command line of benches/run."""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from kit import ROOT

from . import checks, events, growth, plot, report
from .rig import Rig

# `scale` goes last, since the disk is busy with its journals for a while.
ROWS: dict[str, Callable[[Rig], None]] = {
    "events": events.throughput,
    "refusal": events.refusal,
    "flood": events.flood,
    "checks": checks.side_by_side,
    "rebuild": growth.rebuild,
    "expiry": growth.expiry,
    "hazelcast": checks.on_hazelcast,
    "scale": growth.scale,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run", description="Measures Rescind beside a peer and floors.")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; by default all")
    parser.add_argument("--rounds", type=int, default=3, help="how often each figure is taken (default: 3)")
    parser.add_argument("--seconds", type=float, default=2, help="the length of a round (default: 2)")
    parser.add_argument("--publish", action="store_true", help="put the tables and the plot into docs/")
    args = parser.parse_args()
    if unknown := set(args.rows) - ROWS.keys():
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    if args.publish and args.rows:
        parser.error("--publish needs every row")

    with ExitStack() as lasting:
        rig = Rig(lasting, args.rounds, args.seconds)
        try:
            for name in filter(lambda name: name in (args.rows or ROWS), ROWS):
                started = time.monotonic()
                with rig.row():
                    ROWS[name](rig)
                print(f"{name} took {time.monotonic() - started:.0f} s", file=sys.stderr)
        finally:
            print(report.tables(rig.figures))
    if args.publish:
        docs = Path(ROOT, "docs")
        report.publish(rig.figures, docs / "performance.md")
        (docs / "latency.svg").write_text(plot.latencies(rig.figures))


main()
