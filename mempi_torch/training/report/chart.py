"""Line charts: where their lines and labels go, and those as inline SVG."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np

from mempi_torch.policy.captions import printable
from mempi_torch.training.report.colours import category_colours

WIDTH, TALL, FLAT = 480, 260, 150
_LEFT, _RIGHT, _TOP, _BELOW = 56, WIDTH - 22, 28, 40
_LETTER = 7.5  # the width of a digit, in the larger type that a phone gets
_MAX_POINTS = 1200
_MAX_DOTS = 40


class Chart(NamedTuple):
    """All places are in pixels, with y down.

    lines: for each series, its unbroken pieces, [N, 2]. across, up: each tick's place and label.
    constant: the one value of all points, if they have only one.
    """

    lines: dict[str, list[np.ndarray]]
    across: list[tuple[float, str]]
    up: list[tuple[float, str]]
    x_title: str
    y_title: str
    height: int
    constant: str | None

    @property
    def colours(self) -> list[str]:
        return [f"#{rgb.tobytes().hex()}" for rgb in category_colours(len(self.lines))]


def line_chart(
    series: Mapping[str, Sequence[tuple[float, float]] | np.ndarray],
    x_title: str,
    y_title: str,
    y_span: Sequence[float] = (),
    y_labels: Sequence[str] = (),
    height: int = TALL,
) -> Chart | None:
    """A line for each series of (x, y), broken where y is not finite. None if no series has two points.

    y_span: values that the vertical axis must include. y_labels: names for y = 0, 1, and so on.
    """
    given = {name: np.array(points, float) for name, points in series.items() if len(points)}
    finite = [points[np.isfinite(points[:, 1])] for points in given.values()]
    if all(len(points) < 2 for points in finite):
        return None
    xs, ys = np.concatenate(finite).T
    x_ticks = round_ticks(xs, 6, whole=bool((xs % 1 == 0).all()))
    y_ticks = round_ticks(np.append(ys, y_span), 6 if height == TALL else 4)
    names = [f"{tick:,.10g}" for tick in y_ticks]
    if y_labels:
        y_ticks, names = np.arange(len(y_labels)), [printable(label, 16) for label in y_labels]
    left, bottom = max(_LEFT, 10 + _LETTER * max(map(len, names))), height - _BELOW

    def placed(points: np.ndarray) -> np.ndarray:
        x = np.interp(points[:, 0], x_ticks[[0, -1]], (left, _RIGHT))
        return np.stack([x, np.interp(points[:, 1], y_ticks[[0, -1]], (bottom, _TOP))], 1).round(1)

    lines = {name: [placed(piece) for piece in _pieces(_thinned(points))] for name, points in given.items()}
    across = zip(
        np.linspace(left, _RIGHT, len(x_ticks)).round(1), (f"{x:,.10g}" for x in x_ticks), strict=True
    )
    up = zip(np.linspace(bottom, _TOP, len(y_ticks)).round(1), names, strict=True)
    constant = None if np.ptp(ys) else names[round(ys[0])] if y_labels else f"{ys[0]:.6g}"
    return Chart(lines, list(across), list(up), x_title, y_title, height, constant)


def round_ticks(values: np.ndarray, spaces: int, whole: bool = False) -> np.ndarray:
    """Round numbers, 1, 2 or 5 times a power of ten apart, that enclose `values` in about so many spaces."""
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-5 * max(abs(low), abs(high), 1e-30):
        half = abs(low) * 0.05 or 1.0
        low, high = low - half, high + half
    rough = max((high - low) / spaces, whole)
    power = 10.0 ** floor(log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * (1 - 1e-6))
    return np.arange(floor(low / step + 1e-6), ceil(high / step - 1e-6) + 1) * step


def _thinned(points: np.ndarray) -> np.ndarray:
    """The lowest and the highest point of each stretch stay, so that chatter does not pass for calm."""
    if len(points) <= _MAX_POINTS:
        return points
    stretches = np.array_split(np.arange(len(points)), _MAX_POINTS // 2)
    return points[
        sorted({rows[pick(points[rows, 1])] for rows in stretches for pick in (np.argmin, np.argmax)})
    ]


def _pieces(points: np.ndarray) -> list[np.ndarray]:
    parts = np.split(points, np.flatnonzero(~np.isfinite(points[:, 1])))
    return [kept for part in parts if len(kept := part[np.isfinite(part[:, 1])])]


def as_svg(chart: Chart) -> str:
    """Series k has the class `sk`, and the first is drawn on top."""
    groups = []
    for k, (pieces, colour) in enumerate(zip(chart.lines.values(), chart.colours, strict=True)):
        rows = [piece.tolist() for piece in pieces]
        marks = [f'<polyline points="{" ".join(f"{x},{y}" for x, y in row)}"/>' for row in rows]
        if chart.height == TALL and sum(map(len, rows)) <= _MAX_DOTS:
            marks += [f'<circle cx="{x}" cy="{y}" r="2"/>' for row in rows for x, y in row]
        groups.append(f'<g class="s{k}" stroke="{colour}" fill="{colour}">{"".join(marks)}</g>')
    return (
        f'<svg class="chart" viewBox="0 0 {WIDTH} {chart.height}" role="img" '
        f'aria-label="{escape(chart.y_title)} by {escape(chart.x_title)}">'
        f"{''.join([*_axes(chart), *reversed(groups)])}</svg>"
    )


def _axes(chart: Chart) -> Iterator[str]:
    left, bottom = chart.across[0][0], chart.up[0][0]
    for y, label in chart.up:
        yield f'<line x1="{left}" x2="{_RIGHT}" y1="{y}" y2="{y}"/>'
        yield f'<text x="{left - 6}" y="{y}" dy="4" text-anchor="end">{escape(label)}</text>'
    for x, label in chart.across:
        yield f'<text x="{x}" y="{bottom + 18}" text-anchor="middle">{label}</text>'
    yield f'<text x="{_RIGHT}" y="{chart.height - 5}" text-anchor="end">{escape(chart.x_title)}</text>'
    yield f'<text class="title" x="{left}" y="16">{escape(chart.y_title)}</text>'
