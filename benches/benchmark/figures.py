"""What has been measured: for each measure and each contender, a value from every round."""

import statistics
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Run:
    """One run of the load generator."""

    count: int
    seconds: float
    latencies_us: list[int]

    @property
    def rate(self) -> float:
        return self.count / self.seconds


class Figures:
    def __init__(self) -> None:
        self.values: dict[str, dict[str, list[float]]] = defaultdict(dict)
        # Those of all rounds, in milliseconds.
        self.latencies: dict[str, dict[str, list[float]]] = defaultdict(dict)
        # For each round, the share of the cores' time that a hypervisor gave to others.
        self.stolen: list[float] = []

    def add(self, measure: str, contender: str, value: float) -> None:
        self.values[measure].setdefault(contender, []).append(value)
        print(f"  {measure}; {contender}: {number(value)}", file=sys.stderr)

    def add_latencies(self, measure: str, contender: str, run: Run) -> None:
        milliseconds = sorted(latency / 1000 for latency in run.latencies_us)
        self.latencies[measure].setdefault(contender, []).extend(milliseconds)
        self.add(f"{measure}: p50, ms", contender, quantile(milliseconds, 0.5))
        self.add(f"{measure}: p99, ms", contender, quantile(milliseconds, 0.99))

    def median(self, measure: str, contender: str) -> float | None:
        values = self.values.get(measure, {}).get(contender)
        return statistics.median(values) if values else None


def quantile(ordered: Sequence[float], share: float) -> float:
    return ordered[min(int(len(ordered) * share), len(ordered) - 1)]


def number(value: float) -> str:
    """To three significant digits."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"
