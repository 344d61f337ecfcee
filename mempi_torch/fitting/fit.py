"""From a simulator and a robot's log to parameters, delay and noise, with all that casts doubt on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor
from pathlib import Path

import torch
from torch import Tensor

from mempi_torch.fitting.endings import within_episodes
from mempi_torch.fitting.held_out import Forecasts, forecast
from mempi_torch.fitting.intervals import Intervals, intervals_of
from mempi_torch.fitting.kalman import USUAL
from mempi_torch.fitting.model import TIMING, WHOLE, Model
from mempi_torch.fitting.plant import Builder, Plant
from mempi_torch.fitting.ranges import Ranges
from mempi_torch.fitting.recording import cut, read_recording
from mempi_torch.fitting.search import Estimate, first_estimate, refined
from mempi_torch.fitting.wandering import wander
from mempi_torch.simulation.guard import require_declarations

_ROUNDS, _LAST_ROUNDS = 12, 3
_WARY = 1.2  # deviations: with this, the noise is that of the calm rows even if 4 in 10 are wild
_RIVAL = 6.6  # a delay whose sum of squares is less than this above the best is within the 99% interval
_UNEXPLAINED = 0.05
_WHOLE = 0.2  # steps: a delay this near a whole number counts as that


@dataclass(frozen=True, eq=False)
class Fit:
    """rivals: the delays that fit about as well as the best. longest: the longest that was tried.

    beyond_ends: the rows left out because the simulator would have ended the episode there.
    """

    model: Model
    estimate: Estimate
    intervals: Intervals
    forecasts: Forecasts
    rivals: list[float]
    longest: int
    beyond_ends: int

    def parameters(self, reach: Tensor) -> dict[str, dict[str, float]]:
        ranges, places = self.model.plant.ranges, self.estimate.candidate[:TIMING]
        ends = {"value": places, "low": places - reach, "high": places + reach}
        values = {
            key: ranges.values(end).clamp(ranges.low, ranges.high).tolist() for key, end in ends.items()
        }
        return {name: {key: values[key][k] for key in ends} for k, name in enumerate(ranges.names)}

    @property
    def delay(self) -> float:
        return self.model.delay(self.estimate.candidate)

    @property
    def delays(self) -> tuple[int, int]:
        """The fewest and the most whole steps to train for."""
        ends = [
            self.delay - self.intervals.delay_reach,
            self.delay + self.intervals.delay_reach,
            *self.rivals,
        ]
        return max(0, floor(min(ends) + _WHOLE)), min(self.longest, ceil(max(ends) - _WHOLE))

    @property
    def knows_delay(self) -> bool:
        fewest, most = self.delays
        return most - fewest < max(2, self.longest - 1)

    @cached_property
    def predicts_well(self) -> bool:
        blank = (self.forecasts.error > 0.8 * self.model.spread).all()  # little better than the mean
        return not self.forecasts.bad.any() and not blank

    def doubts(self) -> Iterator[str]:
        """The warnings, the gravest first."""
        names, intervals, forecasts = self.model.plant.ranges.names, self.intervals, self.forecasts
        if not self.predicts_well:
            worst = int((forecasts.error / forecasts.motion * forecasts.bad).nan_to_num().argmax())
            yield (
                f"the fit predicts held-out segments badly: {self.model.recording.sensors[worst].name} is "
                f"off by {forecasts.error[worst]:.3g} where it moves by {forecasts.motion[worst]:.3g}, so do "
                "not trust the intervals; check units and signs, fit more parameters, or add what the "
                "simulator lacks"
            )
        if self.estimate.unexplained > _UNEXPLAINED:
            yield (
                f"{self.estimate.unexplained:.0%} of the readings were left out, as glitches or jolts that "
                "the simulator cannot explain"
            )
        for group in intervals.tangled:
            *others, last = (names[k] for k in group)
            yield (
                f"{', '.join(others)} and {last} cannot be told apart by this log; "
                "measure one of them, and leave it out of fit"
            )
        for k in intervals.idle:
            yield f"the log says little about {names[k]}; record motion in which it matters"
        for k, place in enumerate(self.estimate.candidate[:TIMING].tolist()):
            at_zero = place < 0.5 and self.model.plant.ranges.low[k] == 0
            vague = k in intervals.idle or any(k in group for group in intervals.tangled)
            if min(place, 1 - place) < 1e-3 and not at_zero and not vague:
                yield f"{names[k]} is at the {'low' if place < 0.5 else 'high'} end of its range; widen it"
        if not self.knows_delay:
            yield "the log says little about the delay; record with commands that change more often"
        elif self.delay > self.longest - _WHOLE > 0:
            yield f"the delay is the longest that was tried, {self.longest} steps; raise --max-delay"
        for name in self.model.plant.rebuilt:
            yield (
                f"{name} is fitted but will not be randomised, since the simulator cannot take a value for "
                "each episode; use the attribute only in tensor arithmetic on [B], or override set_parameters"
            )


def fit_log(
    path: Path,
    build: Builder,
    arguments: Mapping[str, object],
    ranges: Ranges,
    max_delay: int = 8,
    device: torch.device | None = None,
    seed: int = 0,
) -> Fit:
    """build: makes the simulator, with other values for some of its constructor's `arguments`."""
    simulator, device = build({}), device or torch.device("cpu")
    require_declarations(simulator)
    recording = read_recording(path, simulator, None if "time_step" in ranges.names else simulator.time_step)
    with torch.no_grad():
        moves = wander(simulator, recording, device, seed)
    model = Model(Plant(simulator, build, arguments, ranges, moves, device), recording, moves)
    kept = within_episodes(model)
    model.recording = recording = recording.only(kept)
    usual_stretch = int(recording.lengths.repeat_interleave(recording.lengths).median())
    longest = min(max_delay, usual_stretch // 3)
    model.blends &= longest > 0
    delays = range(longest + (not model.blends))

    segments = cut(recording, longest, model.settling)
    held = torch.arange(len(segments)) % 5 == 2
    estimate = first_estimate(model, segments[~held], longest, seed)
    estimate = refined(model, segments[~held], estimate, delays, _ROUNDS, _WARY)
    forecasts = forecast(model, segments[held], estimate)
    rivals = [delay for delay, rise in estimate.rivals.items() if rise < _RIVAL]

    usual = _WARY if estimate.unexplained > _UNEXPLAINED else USUAL
    whole = int(estimate.candidate[WHOLE])
    segments = cut(recording, whole + model.blends, model.settling)
    estimate = refined(model, segments, estimate, delays[whole : whole + 1], _LAST_ROUNDS, usual)
    return Fit(model, estimate, intervals_of(estimate), forecasts, rivals, longest, int((~kept).sum()))
