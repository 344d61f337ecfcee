"""report.html: one page about a run, which loads nothing else. A section with nothing to say is left out."""

import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from mempi_torch.policy.captions import printable
from mempi_torch.policy.rules import remembered, rules
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.templates import fill_template, read_template
from mempi_torch.simulation.contract import Shape
from mempi_torch.training.report.animation import animation_data
from mempi_torch.training.report.chart import Chart, as_svg, line_chart
from mempi_torch.training.report.outcome import outcome_rows
from mempi_torch.training.report.signals import MOST_ACTUATORS, MOST_SENSORS
from mempi_torch.training.report.table_view import table_view, tree_view

History = Sequence[Mapping[str, Any]]
_RETURNS = {
    "return/greedy": "the table",
    "return/guide": "the network teacher",
    "return/behaviour": "while exploring",
    "return/estimated": "estimated",
}
_RETURN_KINDS = {"exact": "exact", "sampled": "on fresh episodes", "estimate": "estimated from counts"}
_PHASES = {
    "network": "the PPO network",
    "copy": "its copy as a table",
    "policy_iteration": "after policy iteration",
}
_AXES = {
    "gain": "gain, as a multiple of the modelled one",
    "delay": "further delay, in steps",
    "load": "steady load, as a share of the largest command",
    "noise": "further noise, as a share of a reading's change in a step",
}
_NOTABLE = 0.01  # of the return above that of random commands
_MOST_RULES = 16  # cells


def write_report(
    path: str | Path,
    policy: Policy,
    history: History,
    summary: Mapping[str, Any],
    frames: Sequence[Sequence[Shape]] | None,
    seconds_per_frame: float = 0.05,
    signals: Sequence[Chart] = (),
) -> None:
    """history: `iteration` and its scalars, under their TensorBoard tags. summary: as in summary.json.

    frames: one episode from `Simulator.draw`, or None. signals: from `signal_charts`.
    """
    table = table_view(policy) if policy.tree is None else tree_view(policy, importance_of(summary))
    training = _coverage(policy, history, summary) if policy.tree is None else _learned(summary)
    data = {"table": table, "episode": animation_data(frames, seconds_per_frame) if frames else None}
    page = fill_template(
        __package__,
        "report.html",
        policy.tree is not None,
        env=_text(summary["env"]),
        algo=_text(summary["algo"]),
        verdict=_verdict(summary),
        figures="".join(
            f"<div><b>{value}</b>{caption}</div>" for value, caption in _figures(policy, summary)
        ),
        signals=_signals(policy, signals) + _margins(summary),
        in_words=_in_words(policy),
        training=_section("Learning curve", _figure(_learning(history, summary))) + training,
        summary=_table(summary),
        # Without a "<", no text can close the script element or open a comment in it.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script=read_template(__package__, "report.js"),
    )
    write_atomically(Path(path), page)


def importance_of(summary: Mapping[str, Any]) -> dict[str, float]:
    losses = summary.get("sensor_importance") or {}
    return {name: lost for name, lost in losses.items() if lost is not None and isfinite(lost)}


def size_chart(summary: Mapping[str, Any]) -> Chart | None:
    pairs = summary.get("return_by_cells") or ()
    returns = sorted((cells, value) for cells, value in pairs if value is not None and isfinite(value))
    values, gain = [value for _, value in returns], (summary["return"] or 0) - summary.get("random_return", 0)
    if not values or max(values) - min(values) < _NOTABLE * abs(gain):
        return None
    return line_chart({"copies of the network": returns}, "cells", "return")


def _text(value: object) -> str:
    return escape(printable(_worded(value), 600))


def _worded(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_worded(part)}" for key, part in value.items())
    if isinstance(value, list | tuple):
        return ("; " if any(isinstance(part, list) for part in value) else ", ").join(map(_worded, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _table(rows: Mapping[str, Any]) -> str:
    cells = "".join(f"<tr><th>{_text(name)}</th><td>{_text(value)}</td></tr>" for name, value in rows.items())
    return cells and f"<table>{cells}</table>"


def _section(title: str, body: str, note: str = "") -> str:
    note = note and f'<p class="note">{note}</p>'
    return body and f"<section><h2>{title}</h2>{note}{body}</section>"


def _figure(chart: Chart | None) -> str:
    if chart is None:
        return ""
    keys = "".join(f"<span>{key}</span>" for key in _keys(chart))
    return f'<figure>{as_svg(chart)}<figcaption class="legend">{keys}</figcaption></figure>'


def _keys(chart: Chart) -> list[str]:
    pairs = zip(chart.lines, chart.colours, strict=True)
    return [f'<i style="background:{colour}"></i>{escape(name)}' for name, colour in pairs]


def _verdict(summary: Mapping[str, Any]) -> str:
    findings = [f'<p class="warning">{escape(printable(w, 2000))}</p>' for w in summary.get("warnings") or ()]
    if not findings and "held_return" in summary:
        findings = ['<p class="sound">The checks in simulation found nothing to warn of.</p>']
    return _section("Verdict", "".join(findings) + _table(outcome_rows(summary)))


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
    if summary["simulator_steps"]:
        yield f"{summary['simulator_steps']:,}", "simulator steps"
    yield f"{policy.table.numel():,}", "table cells" if policy.tree is None else "learned cells"
    if summary.get("table_bytes") is not None:
        yield f"{summary['table_bytes']:,}", "bytes of table"
    if summary.get("switch_rate") is not None:
        yield f"{summary['switch_rate']:.1%}", "of steps switch"
    if summary.get("coverage") is not None:
        yield f"{summary['coverage']:.1%}", "state-action coverage"


def _signals(policy: Policy, charts: Sequence[Chart]) -> str:
    if not charts:
        return ""
    switches = "".join(
        f'<label><input type="checkbox" id="s{k}" checked>{key}</label>'
        for k, key in enumerate(_keys(charts[0]))
    )
    interface, strips = policy.interface, "".join(as_svg(c) for c in charts if c.constant is None)
    notes = [
        f"<i>{escape(c.y_title)}</i> stays at {escape(c.constant)}." for c in charts if c.constant is not None
    ]
    if len(interface.sensors) > MOST_SENSORS or len(interface.actuators) > MOST_ACTUATORS:
        notes.append(f"At most {MOST_SENSORS} sensors and {MOST_ACTUATORS} actuators are shown.")
    plots = strips and f'<p class="legend">{switches}</p><div class="strips">{strips}</div>'
    return _section("Readings, commands and reward", f'<div id="signals">{plots}</div>', " ".join(notes))


def _margins(summary: Mapping[str, Any]) -> str:
    curves, figures = summary.get("margin_curves") or {}, []
    for name, curve in curves.items():
        least = [(x, summary["margin_return"]) for x, _ in (curve[0], curve[-1])]
        figures.append(
            _figure(line_chart({"the table": curve, "a tenth lost": least}, _AXES[name], "return"))
        )
    note = "One thing differs at a time, on the same episodes."
    sections = _section("Margins", f'<div class="pair">{"".join(figures)}</div>' if figures else "", note)
    if corner := summary.get("worst_corner"):
        rows = {
            name: f"{low:.4g} to {high:.4g}; worst at {corner['values'][name]:.4g}"
            for name, (low, high) in summary["trained_ranges"].items()
        }
        note = f"The worst of {corner['tried']} corners of these ranges earns {corner['return']:.5g}."
        sections += _section("Ranges trained over", _table(rows), note)
    return sections


def _in_words(policy: Policy) -> str:
    sentences = "".join(f"<li>{_text(sentence)}</li>" for sentence in remembered(policy))
    memory = _section("What the table remembers", sentences and f"<ul>{sentences}</ul>")
    if policy.tree is None or policy.tree.cells > _MOST_RULES:
        return memory
    lines = "\n".join(rules(policy))
    return f"{memory}<details><summary>The table as rules</summary><pre>{escape(lines)}</pre></details>"


def _series(history: History, tag: str) -> list[tuple[float, float]]:
    return [
        (row["iteration"], row[tag]) for row in history if row.get(tag) is not None and isfinite(row[tag])
    ]


def _varies(points: Sequence[tuple[float, float]]) -> bool:
    values = [value for _, value in points]
    return bool(values) and max(values) - min(values) > 1e-9 * max(map(abs, values))


def _learning(history: History, summary: Mapping[str, Any]) -> Chart | None:
    series = {name: _series(history, tag) for tag, name in _RETURNS.items()}
    if not _varies([point for points in series.values() for point in points]):
        return None
    if (bound := summary.get("upper_bound")) is not None and isfinite(bound):
        series["upper bound"] = [(row["iteration"], bound) for row in (history[0], history[-1])]
    return line_chart(series, "iteration", "return")


def _coverage(policy: Policy, history: History, summary: Mapping[str, Any]) -> str:
    visited, sections = _series(history, "coverage/state_actions"), ""
    if _varies(visited):
        chart = line_chart({"state-action pairs visited": visited}, "iteration", "share", y_span=[0])
        sections = _section("Coverage during training", _figure(chart))
    if policy.seen is None or bool(policy.seen.all()):
        return sections
    seen = policy.seen.cpu().numpy()
    counts = np.array([np.count_nonzero(row) for row in seen])
    shares = list(enumerate((counts / seen.shape[1]).tolist()))
    chart = (
        line_chart({"cells seen": shares}, "stage", "share", y_span=[0, 1]) if _varies(shares[1:]) else None
    )
    share = f"{counts.sum():,} of {seen.size:,} cells ({counts.sum() / seen.size:.1%})"
    note = (
        f"<p>Training saw {share}. The others, striped in the map, hold a command that no data supports.</p>"
    )
    if summary["return_kind"] == "exact" and not summary["simulator_steps"]:
        note = f"<p>Under this table, {share} can occur. The others are striped in the map.</p>"
    return sections + _section("Coverage of the table", note + _figure(chart))


def _learned(summary: Mapping[str, Any]) -> str:
    phases = {
        _PHASES.get(name, name): value for name, value in (summary.get("return_by_phase") or {}).items()
    }
    losses = importance_of(summary)
    return (
        _section("Return against the number of cells", _figure(size_chart(summary)))
        + _section("Return after each phase", _table(phases), "All are scored on the same fresh episodes.")
        + _section(
            "How much each sensor matters",
            _bars(losses) if len(losses) > 1 else "",
            "The return that is lost when a sensor's signal is replaced by another episode's.",
        )
    )


def _bars(values: Mapping[str, float]) -> str:
    """A table with a bar for each value, the largest first. A value below 0 gets no bar."""
    largest = max([*values.values(), 0]) or 1
    rows = (
        f"<tr><th>{escape(printable(name))}</th><td>{value:,.4g}</td>"
        f'<td><i style="width:{max(value, 0) / largest:.1%}"></i></td></tr>'
        for name, value in sorted(values.items(), key=lambda item: -item[1])
    )
    return f'<table class="bars">{"".join(rows)}</table>'
