"""From a simulator and a robot's logs to parameters, delay and noise, and how far they can be trusted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, floor
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mempi_torch.fitting.endings import within_episodes
from mempi_torch.fitting.free_runs import FreeRuns, free_runs
from mempi_torch.fitting.intervals import Intervals, intervals_of
from mempi_torch.fitting.kalman import USUAL
from mempi_torch.fitting.logs import Logs, read_logs
from mempi_torch.fitting.model import TIMING, WHOLE, Model
from mempi_torch.fitting.plant import Builder, Plant
from mempi_torch.fitting.ranges import Ranges
from mempi_torch.fitting.recording import Segments, cut
from mempi_torch.fitting.search import first_estimate, refined
from mempi_torch.fitting.shooting import Shot
from mempi_torch.fitting.spans import Spans, acting_span, best_start, climbed, shooting_over, spans_of
from mempi_torch.fitting.wandering import wander
from mempi_torch.simulation.guard import require_declarations

UNEXPLAINED = 0.05  # of the log; more is worth a warning
WHOLE_STEP = 0.2  # steps: a delay this near a whole number counts as that
_ROUNDS, _LAST_ROUNDS = 12, 3
_WARY = 1.2  # deviations: with this, the noise is that of the calm rows even if 4 in 10 are wild
_RIVAL = 6.6  # a delay whose sum of squares is less than this above the best is within the 99% interval
_HELD_ROWS = 120, 600  # the fewest and the most in a block that is held out

Report = Callable[[str], None]


class Solution(NamedTuple):
    """candidate: [P + 3]. span: the rows that were predicted at a time, 1 for the Kalman filter.

    noise: [K], the sensors' deviations. unexplained: the share of the log that counted little or nothing.
    rivals: the delays that fit about as well as the best.
    held_out: of the same fit without the rows that it predicts.
    """

    candidate: Tensor
    span: int
    intervals: Intervals
    noise: Tensor
    unexplained: float
    rivals: list[float]
    held_out: FreeRuns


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
        moves = wander(simulator, recording, device, seed)
    model = Model(
        Plant(simulator, build, arguments, ranges, moves, device, recording.sensors), recording, moves
    )
    kept = within_episodes(model)
    model = model.on(recording.only(kept))
    longest = min(max_delay, model.recording.usual_length // 3 * recording.substeps)
    model.blends &= longest > 0
    checked = None if other is None else other.only(within_episodes(model.on(other)))

    search = _Search(model, longest, seed, report)
    solution, refused = search.solved(), None
    if solution.held_out.worsened:
        solution, refused = _withdrawn(model, solution), solution.candidate
    check = None
    if checked is not None:
        report("free runs on the check")
        lead = min(search.lead, checked.usual_length // 3)
        check = free_runs(model, checked, solution.candidate, lead, search.spans.judged, search.noise)
    return Fit(model, solution, check, longest, int((~kept).sum()), refused)


class _Search:
    """First the Kalman filter's fit. It stands if the simulator accounts for the log; else free runs decide.

    lead: the rows to skip after a gap. noise: [K], of the sensors, as known before the free runs.
    """

    def __init__(self, model: Model, longest: int, seed: int, report: Report) -> None:
        self.model, self.longest, self.report = model, longest, report
        recording = model.recording
        self.lead, self.delays = model.lead(longest), range(longest + (not model.blends))
        segments = cut(recording, self.lead, model.settling)
        held = _held(segments, model.settling)
        self.held, self.rest = (self._rows_of(segments[some]) for some in (held, ~held))
        report("trying values from all over the ranges")
        first = first_estimate(model, segments[~held], longest, seed)
        self.filtered = refined(model, segments[~held], first, self.delays, _ROUNDS, _WARY, report)
        self.is_exact = self.filtered.is_exact

        # A sensor that the model cannot follow at all would pass for a noisy one, were it not smooth.
        noise = self.filtered.noise.sensors.minimum(1.5 * recording.roughness)
        self.noise = (noise if self.is_exact else recording.roughness).maximum(1e-4 * model.spread)
        shortest, self.start = acting_span(model, self.lead, self.noise), self.filtered.candidate
        if not self.is_exact:
            guesses = torch.stack([model.as_given, first.candidate, self.start])
            self.start = best_start(model, guesses, self.lead, shortest, self.noise, longest)
        self.spans: Spans = spans_of(model, self.start, self.lead, shortest, self.noise)

    def solved(self) -> Solution:
        rival = self.filtered.candidate if self.is_exact else None
        held_out = None if rival is None else self._judged(rival)
        if held_out is not None and held_out.as_expected:
            return self._filtered(held_out)
        shots, chosen = climbed(
            self.model, self.start, rival, self.lead, self.spans, self.noise, self.longest, self.report
        )
        if held_out is not None and chosen < 0:
            return self._filtered(held_out, [shots[0].candidate])
        return self._shot(shots, chosen)

    def _shot(self, shots: Sequence[Shot], chosen: int) -> Solution:
        """Its intervals rest on the shorter spans too, and take in the span before and those after."""
        model, shot, blind = self.model, shots[chosen], self.filtered.objective.blind
        errors, slope = (
            pad_sequence([window for one in shots[: chosen + 1] for window in getattr(one, name)], True)
            for name in ("errors", "slope")
        )
        ways = [_way(shot.candidate, other.candidate) for other in shots[max(0, chosen - 1) :]]
        delay_reach, rivals = intervals_of(shots[0].errors, shots[0].slope, blind).delay_reach, []
        if self.is_exact and abs(model.delay(shot.candidate) - model.delay(self.filtered.candidate)) < 0.5:
            delay_reach, rivals = 0.0, self._rivals  # the filter's, which sees a delay more sharply
        intervals = intervals_of(errors, slope, blind, ways)._replace(delay_reach=delay_reach)
        self.report("free runs without the held-out rows")
        span = max(2, min(shot.span, self.rest.recording.usual_length - self.lead - 1))
        without = shooting_over(self.rest, self.lead, span, self.noise).fitted(shot.candidate)
        # What even the shortest runs cannot follow, such as vibration, is noise to a controller.
        noise, held_out = shots[0].noise.minimum(3 * self.noise), self._judged(without.candidate)
        return Solution(shot.candidate, shot.span, intervals, noise, shot.unexplained, rivals, held_out)

    @property
    def _rivals(self) -> list[float]:
        return [delay for delay, rise in self.filtered.rivals.items() if rise < _RIVAL]

    def _filtered(self, held_out: FreeRuns, others: Sequence[Tensor] = ()) -> Solution:
        """The filter's fit, finished on all the rows. others: candidates for its intervals to take in."""
        model, estimate = self.model, self.filtered
        usual = _WARY if estimate.unexplained > UNEXPLAINED else USUAL
        whole = int(estimate.candidate[WHOLE])
        segments = cut(model.recording, model.lead(whole + model.blends), model.settling)
        delays = self.delays[whole : whole + 1]
        estimate = refined(model, segments, estimate, delays, _LAST_ROUNDS, usual, self.report)
        errors, slope = (part[0] for part in estimate.objective.linearised(estimate.candidate[None]))
        ways = [_way(estimate.candidate, other) for other in others]
        intervals = intervals_of(errors, slope, estimate.objective.blind, ways)
        noise = estimate.noise.sensors
        return Solution(estimate.candidate, 1, intervals, noise, estimate.unexplained, self._rivals, held_out)

    def _judged(self, candidate: Tensor) -> FreeRuns:
        self.report("free runs on the held-out rows")
        return free_runs(self.model, self.held.recording, candidate, self.lead, self.spans.judged, self.noise)

    def _rows_of(self, segments: Segments) -> Model:
        """With the rows before each, whose commands may still be on their way."""
        rows = torch.zeros(len(self.model.recording.readings), dtype=torch.bool)
        rows[segments.rows + 1] = rows[segments.first[:, None] - torch.arange(self.lead + 1)] = True
        return self.model.on(self.model.recording.only(rows))


def _held(segments: Segments, settling: int) -> Tensor:
    """[S] bool: every fifth block of segments. A block is long enough for a free run."""
    stride = int(segments.steps.max()) - settling
    rows = min(max(len(segments) * stride // 15, _HELD_ROWS[0]), _HELD_ROWS[1])
    return torch.arange(len(segments)) // max(1, min(round(rows / stride), len(segments) // 5)) % 5 == 2


def _way(start: Tensor, end: Tensor) -> Tensor:
    """[P + 2], in the parameters alone."""
    return torch.cat([(end - start)[:TIMING], start.new_zeros(2)])


def _withdrawn(model: Model, solution: Solution) -> Solution:
    """The starting values, with intervals that take in those of the fit."""
    apart = (solution.candidate - model.as_given)[:TIMING].abs()
    intervals, runs = solution.intervals, solution.held_out
    wider = intervals._replace(
        reach=intervals.reach + apart,
        delay_reach=intervals.delay_reach + model.delay(solution.candidate),
        joint_reach=(intervals.joint_reach + apart) * (intervals.joint_reach > 0),
    )
    runs = runs._replace(errors=runs.errors_before, error=runs.error_before)
    return solution._replace(candidate=model.as_given, intervals=wider, held_out=runs)
