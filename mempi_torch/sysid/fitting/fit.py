"""From a simulator and a robot's logs to parameters, delay and noise, and how far they can be trusted."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mempi_torch.simulation.checks.guard import require_declarations
from mempi_torch.sysid.fitting.free_runs import free_runs
from mempi_torch.sysid.fitting.grey_box import TIMING, GreyBox
from mempi_torch.sysid.fitting.kalman import cautious_noise, kalman_filter
from mempi_torch.sysid.fitting.logs import Logs, read_logs
from mempi_torch.sysid.fitting.plant import Builder, Plant
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.recording import FEWEST_ROWS, segments_of
from mempi_torch.sysid.fitting.solver import Fit, Report, Solver
from mempi_torch.sysid.fitting.starts import find_starts

_USEFUL = 20  # rows in a stretch


def fit_log(
    logs: Path | Logs,
    build: Builder,
    arguments: Mapping[str, object],
    ranges: Ranges,
    max_delay: int = 8,
    device: torch.device | None = None,
    seed: int = 0,
    report: Report = lambda _: None,
) -> Fit:
    """build: makes the simulator, with other values for some of its constructor's `arguments`.

    report: is told of each stage as it begins.
    """
    simulator, device = build({}), device or torch.device("cpu")
    require_declarations(simulator)
    step = None if "time_step" in ranges.names else simulator.time_step
    recording, other = read_logs(logs if isinstance(logs, Logs) else Logs([logs]), simulator, step)
    report("exploring the simulator")
    model = GreyBox(Plant(simulator, build, arguments, ranges, recording, device, seed), recording)
    kept = _within_episodes(model)
    model = model.on(recording.only(kept))
    model.max_delay = min(max_delay, model.recording.usual_length // 3 * recording.substeps)
    model.can_mix &= model.max_delay > 0
    checked = None if other is None else other.only(_within_episodes(model.on(other)))

    solver = Solver(model, seed, report)
    fit = replace(solver.solved(), beyond_ends=int((~kept).sum()))
    if fit.held_out.worsened:
        fit = _withdrawn(fit)
    if checked is None:
        return fit
    report("free runs on the check")
    lead = min(solver.lead, checked.usual_length // 3)
    check = free_runs(model, checked, fit.candidate, lead, solver.spans.judged, solver.noise)
    return replace(fit, check=check)


def _withdrawn(fit: Fit) -> Fit:
    """The starting values, with intervals that take in those of the fit."""
    model, intervals, runs = fit.model, fit.intervals, fit.held_out
    apart = (fit.candidate - model.nominal)[:TIMING].abs()
    wider = intervals._replace(
        radius=intervals.radius + apart,
        delay_radius=intervals.delay_radius + fit.delay,
        joint_radius=(intervals.joint_radius + apart) * (intervals.joint_radius > 0),
    )
    runs = runs._replace(errors=runs.errors_before, error=runs.error_before)
    return replace(fit, candidate=model.nominal, intervals=wider, held_out=runs, refused=fit.candidate)


def _within_episodes(model: GreyBox) -> Tensor:
    """[N] bool, false around each step with which the simulator would end an episode, as at an end stop.

    If that leaves too little, as when a pole swings freely past the task's limit, the physics is trusted to
    hold beyond the end.
    """
    recording, noise = model.recording, cautious_noise(model)
    segments = segments_of(recording, 0, model.settling)
    starts = find_starts(model, model.nominal, segments, noise.sensors)
    states = kalman_filter(model, model.nominal, segments, starts, noise).state[segments.live]
    rows = segments.rows[segments.live]
    ended = rows[model.plant.ends(states, recording.commands[rows])]
    kept = torch.ones(len(recording.readings), dtype=torch.bool)
    kept[(ended[:, None] + torch.arange(3)).clamp(max=len(kept) - 1)] = False
    lengths = recording.only(kept).lengths
    enough = lengths[lengths >= _USEFUL].sum() >= max(2 * FEWEST_ROWS, len(kept) // 10)
    return kept if enough else torch.ones_like(kept)
