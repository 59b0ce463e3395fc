"""The long form. `tests/faults/run` builds what it needs and starts it."""

import argparse
import random
import signal
import sys
import tempfile
import time

from .checker import violations
from .nemesis import Nemesis
from .report import report
from .system import running_system
from .workload import Workload


def main():
    parser = argparse.ArgumentParser("tests/faults/run", description="Breaks Rescind under load, and checks it.")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="fixes the faults and their victims")
    parser.add_argument("--events", type=int, default=100_000, help="acknowledged events, at least")
    parser.add_argument("--faults", type=int, default=50, help="faults, at least")
    parser.add_argument("--rate", type=int, default=250, help="pushes a second")
    parser.add_argument("--minutes", type=float, default=20, help="after which no further fault begins")
    parser.add_argument("--storms", action="store_true", help="go on with storms, in place of one fault at a time")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    folder, began = tempfile.mkdtemp(prefix="rescind-faults-"), time.monotonic()
    print(f"Seed {options.seed}. Logs are in {folder}", flush=True)
    with running_system(folder) as system:
        rates = {"push_rate": options.rate, "check_rate": 200}
        with Workload(system.provider, system.nodes("ingest"), system.gates, seed=options.seed, **rates) as workload:
            nemesis = Nemesis(system, workload, options.seed)
            nemesis.storms()
            nemesis.working_day()
            while len(nemesis.blows) < options.faults or workload.acknowledged < options.events:
                if time.monotonic() - began > options.minutes * 60:
                    print("Out of time: the run is shorter than was asked for")
                    break
                if options.storms:
                    nemesis.storms()
                else:
                    nemesis.strike_alone()
        workload.check_everything()
    found = violations(workload.history)
    print(f"\nSeed {options.seed}, {time.monotonic() - began:.0f} s\n{report(workload.history, nemesis.blows, found)}")
    return bool(found)


sys.exit(main())
