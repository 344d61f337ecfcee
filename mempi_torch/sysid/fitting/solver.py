"""The choice between the Kalman filter's fit and those of free runs, and the rows that are held out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mempi_torch.sysid.fitting.free_runs import FreeRuns, free_runs
from mempi_torch.sysid.fitting.intervals import Intervals, intervals_of
from mempi_torch.sysid.fitting.kalman import USUAL
from mempi_torch.sysid.fitting.model import TIMING, WHOLE, Model
from mempi_torch.sysid.fitting.recording import Segments, cut
from mempi_torch.sysid.fitting.search import first_estimate, refined
from mempi_torch.sysid.fitting.shooting import Shot
from mempi_torch.sysid.fitting.spans import Spans, acting_span, best_start, climbed, shooting_over, spans_of

UNEXPLAINED = 0.05  # of the log; more is worth a warning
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


class Solver:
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


def withdrawn(model: Model, solution: Solution) -> Solution:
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
