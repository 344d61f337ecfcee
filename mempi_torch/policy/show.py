"""A policy as text of a few screens at most."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from mempi_torch.policy.captions import (
    captions_of,
    column_axes,
    entry_axes,
    named_apart,
    port_title,
    printable,
)
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.rules import MOST_CELLS, remembered, rules
from mempi_torch.policy.slices import Slices
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import require

_MAX_ITEMS = 16  # of any list in the heading
_MAX_ROWS = 64
_SLICE_STOPS = 11
_GRID_WIDTH = 120
_MAX_WIDTH = 240
_AFTER_HORIZON = {
    "repeat": "then starts again",
    "hold": "then holds the last",
    "safe": "then gives the safe commands",
}


def describe_policy(policy: Policy, stage: int | None = None) -> str:
    """The declarations, and the table's row for `stage`, by default the first."""
    stages, stage = len(policy.table), stage or 0
    require(stage >= 0, f"stage must be 0 or more, not {stage}")
    require(policy.stationary or stage < stages, f"stage must be from 0 to {stages - 1}, not {stage}")
    body = _stage(policy, stage) if policy.tree is None else _learned_cells(policy)
    return "\n".join(printable(line.rstrip(), _MAX_WIDTH) for line in [*_heading(policy), "", *body])


def _stage(policy: Policy, stage: int) -> list[str]:
    stages = len(policy.table)
    entries = policy.table[stage % stages].cpu().numpy()
    seen = np.ones(len(entries), bool)
    if policy.seen is not None:
        seen = policy.seen[stage % len(policy.seen)].cpu().numpy()
    title = "Every stage" if policy.stationary else f"Stage {stage} of 0 to {stages - 1} (see --stage)"
    return [
        title if seen.all() else f"{title}; ? marks a cell that training never saw",
        *(_grid(policy.interface, entries, seen) or _listing(policy.interface, entries, seen)),
    ]


def _learned_cells(policy: Policy) -> Iterator[str]:
    """For each actuator, its commands over the two leading sensors. A small table's rules come first."""
    slices = Slices(policy, _SLICE_STOPS)
    if slices.tree.cells <= MOST_CELLS and slices.tree.weights.shape[1] <= 4 * _MAX_ITEMS:
        yield from [*rules(policy), ""]
    shown = slices.leading()
    down, *others = (slices.stops[k].axis for k in shown)
    choices, describe = slices.choices(shown), partial(slices.tree.describe_leaf, policy.interface)
    yield "A slice of the cells; report.html has others, and mempi export --format csv lists the splits"
    held = [
        f"{s.axis.title}: {s.axis.caption(s.median)}" for k, s in enumerate(slices.stops) if k not in shown
    ]
    yield from _section("held at", held, len(held))
    for k, actuator in enumerate(
        named_apart(policy.interface.actuators[:_MAX_ITEMS], policy.interface.sensors)
    ):
        depths = [depth for owner, depth in slices.tree.lineage[slices.tree.splits :] if owner == k]
        yield ""
        yield (
            f"{port_title(actuator)} (cells: {len(depths):,}, depth: {max(depths)}), by {down.title} (down)"
            + "".join(f" and {across.title} (across)" for across in others)
        )
        rows = [["", *map(across.caption, range(across.size))] for across in others]
        rows += [
            [f"{down.caption(y)} |", *(printable(describe(k, entry)) for entry in row)]
            for y, row in enumerate(choices[..., k].tolist())
        ]
        yield from _aligned(rows)


def _heading(policy: Policy) -> Iterator[str]:
    interface, memory = policy.interface, policy.interface.memory
    yield from _section("sensors", map(_sensor, interface.sensors), len(interface.sensors))
    actuators = named_apart(interface.actuators, interface.sensors)
    yield from _section("actuators", map(_actuator, actuators), len(actuators))
    kinds = {
        "none": "none",
        "filters": "none, as the table needs no filter",
        "learned": f"learned, {memory.size} values",
        "window": f"the last {memory.size} observations{', with actions' if memory.actions else ''}",
    }
    sentences = remembered(policy) or [kinds[memory.kind]]
    yield from _section("memory", sentences, len(sentences))
    rows = f"{len(policy.table):,} stages, {_AFTER_HORIZON[policy.after_horizon]}"
    if policy.tree is None:
        yield f"table      {interface.columns:,} cells a stage; {'stationary' if policy.stationary else rows}"
    else:
        yield f"table      {policy.tree.cells:,} learned cells, in one tree for each actuator; stationary"
    if policy.seen is not None:
        share = int(policy.seen.count_nonzero()) / policy.seen.numel()
        yield f"coverage   training saw {share:.1%} of the cells"
    facts = (
        f"{printable(str(key))}: {printable(_plain(value), 100)}" for key, value in policy.training.items()
    )
    yield from _section("training", facts, len(policy.training))


def _plain(value: object) -> str:
    """Settings as they are typed."""
    if not isinstance(value, dict):
        return "null" if value is None else str(value)
    return " ".join(f"{key}={_plain(part)}" for key, part in value.items() if part is not None) or "none"


def _first(items: Iterable[str], count: int) -> list[str]:
    shown = list(islice(items, _MAX_ITEMS))
    return shown if count <= _MAX_ITEMS else [*shown, f"and {count - _MAX_ITEMS:,} more"]


def _section(title: str, items: Iterable[str], count: int) -> list[str]:
    return [f"{'' if k else title:<11}{item}" for k, item in enumerate(_first(items, count))]


def _sensor(sensor: Sensor) -> str:
    if sensor.count is not None:
        readings = (printable(sensor.describe_bin(k)) for k in range(sensor.count))
        return f"{port_title(sensor)}: one of {', '.join(_first(readings, sensor.count))}"
    bins = "learned" if sensor.is_learned else f"{sensor.bins:,} bin{'s' if sensor.edges else ''}"
    text = f"{port_title(sensor)}: {bins}"
    if sensor.wrap:
        text += f", wrapping from {sensor.wrap[0]:.4g} to {sensor.wrap[1]:.4g}"
    if sensor.change_of is not None:
        text += f", the change in {printable(sensor.change_of)} at lag {sensor.lag}"
    return text


def _actuator(actuator: Actuator) -> str:
    count, safe = len(actuator.values), actuator.safe_command
    values = _first((printable(actuator.describe_value(k)) for k in range(count)), count)
    spelled = printable(safe) if isinstance(safe, str) else f"{safe or 0:g}"
    return f"{port_title(actuator)}: {', '.join(values)} (safe: {spelled})"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [" ".join(text.rjust(width) for text, width in zip(row, widths, strict=True)) for row in rows]


def _grid(interface: Interface, entries: np.ndarray, seen: np.ndarray) -> list[str]:
    """One axis down and the other across. Empty unless there are two and they fit."""
    axes, outputs = column_axes(interface), entry_axes(interface)
    if len(axes) != 2 or max(axis.size for axis in axes) > _MAX_ROWS:
        return []
    down, across = axes
    # A bin's range takes two lines, which keeps the columns narrow.
    headings = [across.caption(k).partition(" to ") for k in range(across.size)]
    rows = [["", *(f"{start} " for start, _, _ in headings)]]
    if any(end for _, _, end in headings):
        rows.append(["", *(f"to {end} " if end else "" for _, _, end in headings)])
    cells = (
        ",".join(captions_of(entry, outputs)) + (" " if met else "?")
        for entry, met in zip(entries.tolist(), seen, strict=True)
    )
    rows += [[f"{down.caption(k)} |", *islice(cells, across.size)] for k in range(down.size)]
    lines = _aligned(rows)
    legend = (
        f"{', '.join(axis.title for axis in outputs)}, by {down.title} (down) and {across.title} (across)"
    )
    return [legend, *lines] if len(lines[0]) <= _GRID_WIDTH else []


def _listing(interface: Interface, entries: np.ndarray, seen: np.ndarray) -> list[str]:
    """A line for each cell. Of a long table, cells spread evenly over those that training saw."""
    axes, outputs = column_axes(interface), entry_axes(interface)
    columns = np.flatnonzero(seen) if len(entries) > _MAX_ROWS and seen.any() else np.arange(len(entries))
    columns = columns[np.linspace(0, len(columns) - 1, min(len(columns), _MAX_ROWS)).round().astype(int)]
    rows = [[*(f" {axis.title}" for axis in axes), "", *(f" {axis.title}" for axis in outputs), ""]]
    rows += [
        [*captions_of(k, axes), " ->", *captions_of(int(entries[k]), outputs), "" if seen[k] else "?"]
        for k in columns.tolist()
    ]
    lines = _aligned(rows)
    if len(columns) < len(entries):
        lines.append(f"{len(columns)} of {len(entries):,} cells; mempi export --format csv lists them all")
    return lines
