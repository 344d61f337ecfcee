"""From a simulator and a robot's logs to parameters, delay and noise, and how far they can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, floor
from pathlib import Path

import torch
from torch import Tensor

from mempi_torch.simulation.checks.guard import require_declarations
from mempi_torch.sysid.fitting.endings import within_episodes
from mempi_torch.sysid.fitting.free_runs import FreeRuns, free_runs
from mempi_torch.sysid.fitting.logs import Logs, read_logs
from mempi_torch.sysid.fitting.model import TIMING, Model
from mempi_torch.sysid.fitting.plant import Builder, Plant
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.sampled_states import sample_moves
from mempi_torch.sysid.fitting.solver import Report, Solution, Solver, withdrawn

WHOLE_STEP = 0.2  # steps: a delay this near a whole number counts as that


@dataclass(frozen=True, eq=False)
class Fit:
    """check: on the logs that were only predicted. longest: the longest delay that was tried.

    beyond_ends: the rows left out because the simulator would have ended the episode there.
    refused: the candidate that gave way to the starting values, as it predicted worse than they do.
    """

    model: Model
    solution: Solution
    check: FreeRuns | None
    longest: int
    beyond_ends: int
    refused: Tensor | None

    def parameters(self, reach: Tensor) -> dict[str, dict[str, float]]:
        ranges, places = self.model.plant.ranges, self.solution.candidate[:TIMING]
        ends = {"value": places, "low": places - reach, "high": places + reach}
        values = {
            key: ranges.values(end).clamp(ranges.low, ranges.high).tolist() for key, end in ends.items()
        }
        return {name: {key: values[key][k] for key in ends} for k, name in enumerate(ranges.names)}

    @property
    def delay(self) -> float:
        return self.model.delay(self.solution.candidate)

    @property
    def delays(self) -> tuple[int, int]:
        """The fewest and the most whole steps to train for."""
        reach = self.solution.intervals.delay_reach * self.model.blends
        ends = [self.delay - reach, self.delay + reach, *self.solution.rivals]
        return max(0, floor(min(ends) + WHOLE_STEP)), min(self.longest, ceil(max(ends) - WHOLE_STEP))

    @property
    def knows_delay(self) -> bool:
        fewest, most = self.delays
        return most - fewest < max(2, self.longest - 1)

    @property
    def predicts_well(self) -> bool:
        return not any(runs.bad.any() for runs in (self.solution.held_out, self.check) if runs is not None)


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
    with torch.no_grad():
        moves = sample_moves(simulator, recording, device, seed)
    model = Model(
        Plant(simulator, build, arguments, ranges, moves, device, recording.sensors), recording, moves
    )
    kept = within_episodes(model)
    model = model.on(recording.only(kept))
    longest = min(max_delay, model.recording.usual_length // 3 * recording.substeps)
    model.blends &= longest > 0
    checked = None if other is None else other.only(within_episodes(model.on(other)))

    solver = Solver(model, longest, seed, report)
    solution, refused = solver.solved(), None
    if solution.held_out.worsened:
        solution, refused = withdrawn(model, solution), solution.candidate
    check = None
    if checked is not None:
        report("free runs on the check")
        lead = min(solver.lead, checked.usual_length // 3)
        check = free_runs(model, checked, solution.candidate, lead, solver.spans.judged, solver.noise)
    return Fit(model, solution, check, longest, int((~kept).sum()), refused)
