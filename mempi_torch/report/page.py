"""report.html: one page about a run, which loads nothing else."""

import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from mempi_torch.policy.captions import printable
from mempi_torch.policy.rules import remembered
from mempi_torch.policy.table import Policy
from mempi_torch.report.chart import bar_chart, line_chart
from mempi_torch.report.scene import build_scene
from mempi_torch.report.table_view import table_view, tree_view
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.templates import fill_template, read_template
from mempi_torch.simulation.contract import Shape

_RETURNS = {
    "return/greedy": "greedy",
    "return/guide": "network teacher",
    "return/behaviour": "while exploring",
    "return/estimated": "estimated",
}
_RETURN_KINDS = {"exact": "exact", "sampled": "on fresh episodes", "estimate": "estimated from counts"}
_PHASES = {
    "network": "the network teacher",
    "copy": "its copy as a table",
    "policy_iteration": "that table after policy iteration",
}
_ANIMATION_PIXELS = 480
_MAX_FRAMES = 400


def write_report(
    path: str | Path,
    policy: Policy,
    history: Sequence[Mapping[str, Any]],
    summary: Mapping[str, Any],
    frames: Sequence[Sequence[Shape]] | None,
    seconds_per_frame: float = 0.05,
) -> None:
    """history: `iteration` and its scalars, under their TensorBoard tags. summary: as in summary.json.

    frames: one episode from `Simulator.draw`, or None.
    """
    table = table_view(policy) if policy.tree is None else tree_view(policy, _importance(summary))
    sections = (
        {"coverage": _coverage(policy, history)}
        if policy.tree is None
        else _learned(policy, history, summary)
    )
    data = {"table": table, "episode": _episode(frames, seconds_per_frame) if frames else None}
    page = fill_template(
        __package__,
        "report.html",
        policy.tree is not None,
        env=_text(summary["env"]),
        algo=_text(summary["algo"]),
        warnings="".join(
            f'<p class="warning">{escape(printable(w, 2000))}</p>' for w in summary.get("warnings") or ()
        ),
        figures="".join(
            f"<div><b>{value}</b>{caption}</div>" for value, caption in _figures(policy, summary)
        ),
        learning=_learning(history, summary) or "<p>No returns were recorded along the way.</p>",
        **sections,
        summary="".join(f"<tr><th>{_text(k)}</th><td>{_text(v)}</td></tr>" for k, v in summary.items()),
        # Without a "<", no text can close the script element or open a comment in it.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script=read_template(__package__, "report.js"),
    )
    write_atomically(Path(path), page)


def _text(value: object) -> str:
    return escape(printable(f"{value:.6g}" if isinstance(value, float) else str(value), 300))


def _figures(policy: Policy, summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if summary["return"] is not None:
        value, caption = f"{summary['return']:.5g}", "return"
        if summary.get("return_ci95") is not None:
            value, caption = f"{value} ± {summary['return_ci95']:.3g}", "return (95%)"
        yield value, f"{caption}, {_text(_RETURN_KINDS.get(summary['return_kind'], summary['return_kind']))}"
    if summary.get("upper_bound") is not None:
        yield f"{summary['upper_bound']:.5g}", "upper bound"
    yield f"{summary['train_seconds']:,.2f} s", "training"
    yield f"{summary['iterations']:,}", "iterations"
    yield f"{summary['simulator_steps']:,}", "simulator steps"
    if policy.tree is None:
        yield f"{len(policy.table):,} × {policy.interface.columns:,}", "table cells"
    else:
        yield f"{policy.tree.cells:,}", "learned cells"
    if summary.get("switch_rate") is not None:
        yield f"{summary['switch_rate']:.1%}", "of steps change a command"
    if summary.get("coverage") is not None:
        yield f"{summary['coverage']:.1%}", "state-action coverage"


def _series(history: Sequence[Mapping[str, Any]], tag: str) -> list[tuple[float, float]]:
    return [
        (row["iteration"], row[tag]) for row in history if row.get(tag) is not None and isfinite(row[tag])
    ]


def _learning(history: Sequence[Mapping[str, Any]], summary: Mapping[str, Any]) -> str:
    series = {name: _series(history, tag) for tag, name in _RETURNS.items()}
    bound = summary.get("upper_bound")
    if any(series.values()) and bound is not None and isfinite(bound):
        series["upper bound"] = [(row["iteration"], bound) for row in (history[0], history[-1])]
    return line_chart(series, "iteration", "return")


def _coverage(policy: Policy, history: Sequence[Mapping[str, Any]]) -> str:
    visited = {"state-action pairs visited": _series(history, "coverage/state_actions")}
    charts = line_chart(visited, "iteration", "coverage", y_span=[0])
    note = "This policy does not record which cells training saw."
    if policy.seen is not None:
        seen = policy.seen.cpu().numpy()
        counts = np.array([np.count_nonzero(row) for row in seen])
        note = f"Training saw {counts.sum():,} of {seen.size:,} cells ({counts.sum() / seen.size:.1%})."
        if counts.sum() < seen.size:
            note += " The others, striped in the map, hold a command that no data supports."
        if len(seen) > 1:
            shares = list(enumerate((counts / seen.shape[1]).tolist()))
            charts += line_chart({"share of the cells seen": shares}, "stage", "coverage", y_span=[0, 1])
    return f'<p>{note}</p><div class="pair">{charts}</div>'


def _importance(summary: Mapping[str, Any]) -> dict[str, float]:
    losses = summary.get("sensor_importance") or {}
    return {name: lost for name, lost in losses.items() if lost is not None and isfinite(lost)}


def _learned(
    policy: Policy, history: Sequence[Mapping[str, Any]], summary: Mapping[str, Any]
) -> dict[str, str]:
    pairs = summary.get("return_by_cells") or ()
    returns = sorted((cells, value) for cells, value in pairs if value is not None and isfinite(value))
    charts = {
        "by_cells": line_chart({"return of the table": returns}, "cells", "return"),
        "importance": bar_chart(_importance(summary)),
        "growth": line_chart({"cells": _series(history, "policy/cells")}, "iteration", "cells", y_span=[0]),
    }
    phases = (summary.get("return_by_phase") or {}).items()
    rows = "".join(
        f"<tr><th>{_PHASES.get(name, _text(name))}</th><td>{_text(value)}</td></tr>" for name, value in phases
    )
    charts["phases"] = rows and f"<table>{rows}</table>"
    sentences = "".join(f"<li>{_text(sentence)}</li>" for sentence in remembered(policy))
    charts["memory"] = f"<ul>{sentences}</ul>" if sentences else "<p>It keeps no filters of its past.</p>"
    return {name: chart or "<p>This was not recorded.</p>" for name, chart in charts.items()}


def _episode(frames: Sequence[Sequence[Shape]], seconds_per_frame: float) -> dict[str, Any]:
    scene = build_scene(frames, seconds_per_frame, _ANIMATION_PIXELS, _MAX_FRAMES)
    strokes = [
        [points.ravel().round(1).tolist(), round(width, 1), f"#{bytes(colour).hex()}"]
        for points, width, colour in scene.strokes
    ]
    return {**scene._asdict(), "strokes": strokes}
