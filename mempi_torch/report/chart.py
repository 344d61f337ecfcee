"""Charts as inline SVG and HTML."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from math import ceil, floor, log10

import numpy as np

from mempi_torch.policy.captions import printable
from mempi_torch.report.colours import category_colours

_WIDTH, _HEIGHT = 480, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 465, 10, 208
_MAX_POINTS = 1000
_MAX_DOTS = 40


def line_chart(
    series: Mapping[str, Sequence[tuple[float, float]]],
    x_title: str,
    y_title: str,
    y_span: Sequence[float] = (),
) -> str:
    """A figure with a line for each series of (x, y) points; empty if there are none. x is a count.

    The first series is drawn on top.
    y_span: values that the vertical axis must include.
    """
    lines = {name: np.array(points, float) for name, points in series.items() if len(points)}
    if not lines:
        return ""
    everything = np.concatenate(list(lines.values()))
    x_ticks = _ticks(everything[:, 0], smallest_step=1)
    y_ticks = _ticks(np.append(everything[:, 1], y_span))

    def place(points: np.ndarray) -> list[list[float]]:
        x = np.interp(points[:, 0], x_ticks[[0, -1]], (_LEFT, _RIGHT))
        y = np.interp(points[:, 1], y_ticks[[0, -1]], (_BOTTOM, _TOP))
        return np.stack([x, y], axis=1).round(1).tolist()

    marks, legend = [], []
    for (name, points), rgb in zip(lines.items(), category_colours(len(lines)), strict=True):
        colour = f"#{rgb.tobytes().hex()}"
        kept = np.linspace(0, len(points) - 1, min(len(points), _MAX_POINTS)).round().astype(int)
        placed = place(points[kept])
        marks.append(f'<polyline stroke="{colour}" points="{" ".join(f"{x},{y}" for x, y in placed)}"/>')
        if len(placed) <= _MAX_DOTS:
            marks += [f'<circle fill="{colour}" cx="{x}" cy="{y}" r="2.5"/>' for x, y in placed]
        legend.append(f'<span><i style="background:{colour}"></i>{escape(name)}</span>')
    drawing = "".join([*_axes(x_ticks, y_ticks, escape(x_title), escape(y_title)), *reversed(marks)])
    return (
        f'<figure><svg class="chart" viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{escape(y_title)} by {escape(x_title)}">{drawing}</svg>'
        f'<figcaption class="legend">{"".join(legend)}</figcaption></figure>'
    )


def bar_chart(values: Mapping[str, float]) -> str:
    """A table with a bar for each value, the largest first. A value below 0 gets no bar."""
    largest = max([*values.values(), 0]) or 1
    rows = (
        f"<tr><th>{escape(printable(name))}</th><td>{value:,.4g}</td>"
        f'<td><i style="width:{max(value, 0) / largest:.1%}"></i></td></tr>'
        for name, value in sorted(values.items(), key=lambda item: -item[1])
    )
    return f'<table class="bars">{"".join(rows)}</table>' if values else ""


def _ticks(values: np.ndarray, smallest_step: float = 0) -> np.ndarray:
    """Round numbers, 1, 2 or 5 times a power of ten apart, that enclose `values`."""
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-5 * max(abs(low), abs(high), 1e-30):
        half = abs(low) * 0.05 or 1.0
        low, high = low - half, high + half
    rough = max((high - low) / 6, smallest_step)
    power = 10.0 ** floor(log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return np.arange(floor(low / step), ceil(high / step) + 1) * step


def _axes(x_ticks: np.ndarray, y_ticks: np.ndarray, x_title: str, y_title: str) -> Iterator[str]:
    for tick, y in zip(y_ticks, np.linspace(_BOTTOM, _TOP, len(y_ticks)).round(1), strict=True):
        yield f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{y}" y2="{y}"/>'
        yield f'<text x="{_LEFT - 6}" y="{y}" dy="4" text-anchor="end">{tick:.7g}</text>'
    for tick, x in zip(x_ticks, np.linspace(_LEFT, _RIGHT, len(x_ticks)).round(1), strict=True):
        yield f'<text x="{x}" y="{_BOTTOM + 17}" text-anchor="middle">{tick:.7g}</text>'
    yield f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{x_title}</text>'
    turned = f"translate(12 {(_TOP + _BOTTOM) / 2}) rotate(-90)"
    yield f'<text transform="{turned}" text-anchor="middle">{y_title}</text>'
