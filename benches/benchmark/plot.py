"""Latency by percentile, as SVG."""

import math

from . import names
from .figures import Figures, quantile

PANELS = (names.CHECK_LATENCY, names.REFUSAL)
COLOURS = ("#777777", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999}
WIDTH, HEIGHT = 450, 410
LEFT, RIGHT, TOP, BOTTOM = 65, 420, 40, 270


def latencies(figures: Figures) -> str:
    panels = (
        f'<g transform="translate({index * WIDTH})">\n{_panel(measure, figures.latencies[measure])}\n</g>'
        for index, measure in enumerate(PANELS)
        if figures.latencies[measure]
    )
    size = f'viewBox="0 0 {len(PANELS) * WIDTH} {HEIGHT}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    background = '<rect width="100%" height="100%" fill="white"/>'
    return "\n".join([start, "<title>Latency by percentile</title>", background, *panels, "</svg>\n"])


def _panel(title: str, series: dict[str, list[float]]) -> str:
    shares = [1 - 0.5 * 0.002 ** (step / 40) for step in range(41)]
    curves = {name: [quantile(sorted(values), share) for share in shares] for name, values in series.items()}
    low = math.floor(math.log10(min(curve[0] for curve in curves.values())))
    high = math.ceil(math.log10(max(curve[-1] for curve in curves.values())))

    def x(share: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * math.log(2 * (1 - share)) / math.log(0.002), 1)

    def y(milliseconds: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (math.log10(milliseconds) - low) / (high - low), 1)

    parts = [f'<text x="{LEFT}" y="24" font-size="14" font-weight="bold">{title}</text>']
    for milliseconds in (10.0**power for power in range(low, high + 1)):
        parts.append(f'<path d="M{LEFT} {y(milliseconds)}H{RIGHT}" stroke="#ddd"/>')
        parts.append(f'<text x="{LEFT - 6}" y="{y(milliseconds) + 4}" text-anchor="end">{milliseconds:g} ms</text>')
    for label, share in PERCENTILES.items():
        parts.append(f'<path d="M{x(share)} {TOP}V{BOTTOM}" stroke="#ddd"/>')
        parts.append(f'<text x="{x(share)}" y="{BOTTOM + 16}" text-anchor="middle">{label}</text>')
    for index, (name, curve) in enumerate(sorted(curves.items(), key=lambda it: it[0].startswith("Rescind"))):
        dashes = "" if name.startswith("Rescind") else ' stroke-dasharray="5 3"'
        stroke, row = f'fill="none" stroke="{COLOURS[index]}" stroke-width="2"{dashes}', BOTTOM + 38 + 17 * index
        points = " ".join(f"{x(share)},{y(value)}" for share, value in zip(shares, curve, strict=True))
        parts.append(f'<polyline points="{points}" {stroke}/>')
        parts.append(f'<path d="M{LEFT} {row}h24" {stroke}/><text x="{LEFT + 32}" y="{row + 4}">{name}</text>')
    return "\n".join(parts)
