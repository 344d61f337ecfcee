"""The choice between the Kalman filter's fit and those of free runs, and the rows that are held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, floor

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mempi_torch.sysid.fitting.free_runs import FreeRuns, free_runs
from mempi_torch.sysid.fitting.grey_box import TIMING, WHOLE, GreyBox
from mempi_torch.sysid.fitting.intervals import Intervals, intervals_of
from mempi_torch.sysid.fitting.kalman import SOFT_LIMIT
from mempi_torch.sysid.fitting.prediction_error import first_estimate, refined
from mempi_torch.sysid.fitting.recording import Segments, segments_of, windows
from mempi_torch.sysid.fitting.shooting import Shooting, ShootingFit
from mempi_torch.sysid.fitting.spans import SCREENED, acting_span, spans_of

WHOLE_STEP = 0.2  # steps: a delay this near a whole number counts as that
UNEXPLAINED = 0.05  # of the log; more is worth a warning
_ROUNDS, _LAST_ROUNDS = 12, 3
_TIGHT_SOFT_LIMIT = 1.2  # deviations: with this, the noise is that of the calm rows even if 4 in 10 are wild
_RIVAL = 6.6  # a delay whose sum of squares is less than this above the best is within the 99% interval
_HELD_ROWS = 120, 600  # the fewest and the most in a block that is held out
_DENSITY, _MOST_WINDOWS = 1.5, 200
# A longer span has fewer windows, in which the parameters can bend to what the simulator lacks. So the
# shortest stands if its longest runs err by less than this share of the motion.
_GOOD_ENOUGH = 0.04
_TIE = 1.01  # the Kalman filter's fit wins one, since feedback and random disturbances do not bias it

Report = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class Fit:
    """candidate: [P + 3]. span: the rows that were predicted at a time, 1 for the Kalman filter.

    noise: [K], the sensors' deviations. unexplained: the share of the log that counted little or nothing.
    rivals: the delays that fit about as well as the best.
    held_out: of the same fit without the rows that it predicts. check: on logs that were only predicted.
    beyond_ends: the rows left out because the simulator would have ended the episode there.
    refused: the candidate that gave way to the starting values, as it predicted worse than they do.
    """

    model: GreyBox
    candidate: Tensor
    span: int
    intervals: Intervals
    noise: Tensor
    unexplained: float
    rivals: list[float]
    held_out: FreeRuns
    check: FreeRuns | None = None
    beyond_ends: int = 0
    refused: Tensor | None = None

    def parameters(self, radius: Tensor) -> dict[str, dict[str, float]]:
        ranges, places = self.model.plant.ranges, self.candidate[:TIMING]
        ends = {"value": places, "low": places - radius, "high": places + radius}
        values = {key: ranges.values(end).tolist() for key, end in ends.items()}
        return {name: {key: values[key][k] for key in ends} for k, name in enumerate(ranges.names)}

    @property
    def delay(self) -> float:
        return self.model.delay(self.candidate)

    @property
    def delays(self) -> tuple[int, int]:
        """The fewest and the most whole steps to train for."""
        radius = self.intervals.delay_radius * self.model.can_mix
        ends = [self.delay - radius, self.delay + radius, *self.rivals]
        return max(0, floor(min(ends) + WHOLE_STEP)), min(self.model.max_delay, ceil(max(ends) - WHOLE_STEP))

    @property
    def knows_delay(self) -> bool:
        fewest, most = self.delays
        return most - fewest < max(2, self.model.max_delay - 1)

    @property
    def predicts_well(self) -> bool:
        return not any(runs.bad.any() for runs in (self.held_out, self.check) if runs is not None)


class Solver:
    """First the Kalman filter's fit. It stands if the simulator accounts for the log; else free runs decide.

    lead: the rows to skip after a gap. noise: [K], of the sensors, as known before the free runs.
    """

    def __init__(self, model: GreyBox, seed: int, report: Report) -> None:
        self.model, self.report = model, report
        recording, longest = model.recording, model.max_delay
        self.lead, self.delays = model.lead(longest), range(longest + (not model.can_mix))
        segments = segments_of(recording, self.lead, model.settling)
        held = _held(segments, model.settling)
        self.held, self.rest = (self._rows_of(segments[some]) for some in (held, ~held))
        report("trying values from all over the ranges")
        first = first_estimate(model, segments[~held], seed)
        self.filtered = refined(
            model, segments[~held], first, self.delays, _ROUNDS, _TIGHT_SOFT_LIMIT, report
        )
        self.is_exact = self.filtered.is_exact

        # A sensor that the model cannot follow at all would pass for a noisy one, were it not smooth.
        noise = self.filtered.criterion.noise.sensors.minimum(1.5 * recording.noise_bound)
        self.noise = (noise if self.is_exact else recording.noise_bound).maximum(1e-4 * model.spread)
        shortest, self.start = acting_span(model, self.lead, self.noise), self.filtered.candidate
        if not self.is_exact:
            guesses = torch.stack([model.nominal, first.candidate, self.start])
            self.start = self._best_start(guesses, shortest)
        self.spans = spans_of(model, self.start, self.lead, shortest, self.noise)

    def solved(self) -> Fit:
        held_out = self._judged(self.filtered.candidate) if self.is_exact else None
        if held_out is not None and held_out.as_expected:
            return self._filter_result(held_out)
        # A fit for each span, each from the last. The delay shows in the quickest motions, so only the first
        # may change it.
        model, lead, fits = self.model, self.lead, list[ShootingFit]()
        for span in self.spans.ladder:
            self.report(f"free runs of {span} rows")
            shooting = self._shooting(model, lead, span)
            start, max_delay = (fits[-1].candidate, 0) if fits else (self.start, model.max_delay)
            fits.append(shooting.fitted(start, max_delay))
            lead = model.lead(model.delay(fits[0].candidate))
        # All are judged over the longest span, whose own fit gives the starts.
        rivals = [self.filtered.candidate] if self.is_exact else []
        candidates = torch.stack([*rivals, *(fit.candidate for fit in fits)])
        misfits, shares = (part.flip(0) for part in shooting.misfits(candidates.flip(0)))
        if held_out is not None and misfits[0] <= _TIE * misfits.min():
            return self._filter_result(held_out, [fits[0].candidate])
        chosen = 0 if shares[len(rivals)] < _GOOD_ENOUGH else int(misfits[len(rivals) :].argmin())
        return self._shooting_result(fits, chosen)

    def _best_start(self, guesses: Tensor, span: int) -> Tensor:
        """Of `guesses`, [C, P + 3], the one whose free runs err least, with the best whole delay."""
        some = windows(self.model.recording, self.lead, span).thinned(SCREENED)
        misfits = Shooting(self.model, some, self.noise).misfits
        best = guesses[misfits(guesses)[0].argmin()]
        return self.model.best_delay(best, lambda tried: misfits(tried)[0] * (1 + 1e-3 * tried[:, WHOLE]))

    def _shooting(self, model: GreyBox, lead: int, span: int) -> Shooting:
        some = windows(model.recording, lead, span, _DENSITY).thinned(_MOST_WINDOWS)
        return Shooting(model, some, self.noise)

    def _shooting_result(self, fits: Sequence[ShootingFit], chosen: int) -> Fit:
        """Its intervals rest on the shorter spans too, and take in the span before and those after."""
        model, fit, null_space = self.model, fits[chosen], self.filtered.criterion.null_space
        errors, slope = (
            pad_sequence([window for one in fits[: chosen + 1] for window in getattr(one, name)], True)
            for name in ("errors", "slope")
        )
        offsets = [_offset(fit.candidate, other.candidate) for other in fits[max(0, chosen - 1) :]]
        delay_radius, rivals = (
            intervals_of(fits[0].errors, fits[0].slope, null_space).delay_radius,
            [],
        )
        if self.is_exact and abs(model.delay(fit.candidate) - model.delay(self.filtered.candidate)) < 0.5:
            delay_radius, rivals = 0.0, self._rivals  # the filter's, which sees a delay more sharply
        intervals = intervals_of(errors, slope, null_space, offsets)._replace(delay_radius=delay_radius)
        self.report("free runs without the held-out rows")
        span = max(2, min(fit.span, self.rest.recording.usual_length - self.lead - 1))
        without = self._shooting(self.rest, self.lead, span).fitted(fit.candidate)
        # What even the shortest runs cannot follow, such as vibration, is noise to a controller.
        noise, held_out = fits[0].noise.minimum(3 * self.noise), self._judged(without.candidate)
        return Fit(model, fit.candidate, fit.span, intervals, noise, fit.unexplained, rivals, held_out)

    @property
    def _rivals(self) -> list[float]:
        return [delay for delay, rise in self.filtered.rivals.items() if rise < _RIVAL]

    def _filter_result(self, held_out: FreeRuns, others: Sequence[Tensor] = ()) -> Fit:
        """The filter's fit, finished on all the rows. others: candidates for its intervals to take in."""
        model, estimate = self.model, self.filtered
        soft_limit = _TIGHT_SOFT_LIMIT if estimate.unexplained > UNEXPLAINED else SOFT_LIMIT
        whole = int(estimate.candidate[WHOLE])
        segments = segments_of(model.recording, model.lead(whole + model.can_mix), model.settling)
        delays = self.delays[whole : whole + 1]
        estimate = refined(model, segments, estimate, delays, _LAST_ROUNDS, soft_limit, self.report)
        errors, slope = (part[0] for part in estimate.criterion.linearised(estimate.candidate[None]))
        offsets = [_offset(estimate.candidate, other) for other in others]
        intervals = intervals_of(errors, slope, estimate.criterion.null_space, offsets)
        noise = estimate.criterion.noise.sensors
        return Fit(
            model, estimate.candidate, 1, intervals, noise, estimate.unexplained, self._rivals, held_out
        )

    def _judged(self, candidate: Tensor) -> FreeRuns:
        self.report("free runs on the held-out rows")
        return free_runs(self.model, self.held.recording, candidate, self.lead, self.spans.judged, self.noise)

    def _rows_of(self, segments: Segments) -> GreyBox:
        """With the rows before each, whose commands may still be on their way."""
        rows = torch.zeros(len(self.model.recording.readings), dtype=torch.bool)
        rows[segments.rows + 1] = rows[segments.first[:, None] - torch.arange(self.lead + 1)] = True
        return self.model.on(self.model.recording.only(rows))


def _held(segments: Segments, settling: int) -> Tensor:
    """[S] bool: every fifth block of segments. A block is long enough for a free run."""
    stride = int(segments.steps.max()) - settling
    rows = min(max(len(segments) * stride // 15, _HELD_ROWS[0]), _HELD_ROWS[1])
    return torch.arange(len(segments)) // max(1, min(round(rows / stride), len(segments) // 5)) % 5 == 2


def _offset(start: Tensor, end: Tensor) -> Tensor:
    """[P + 2], in the parameters alone."""
    return torch.cat([(end - start)[:TIMING], start.new_zeros(2)])
