"""The Kalman filter's fit: in turn the segments' starts, the noise, the delay and the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from mempi_torch.sysid.fitting.kalman import Noise, apply, tracked
from mempi_torch.sysid.fitting.model import FRACTION, TIMING, WHOLE, Model
from mempi_torch.sysid.fitting.noise import cautious_noise, likeliest_noise
from mempi_torch.sysid.fitting.objective import Objective
from mempi_torch.sysid.fitting.recording import Segments, evenly
from mempi_torch.sysid.fitting.starts import find_starts

_SCATTERED = 16  # candidates for each parameter
_SCREENED, _FOR_NOISE, _BRIEF = 16, 96, 32  # segments, and the rows of each that are scored for those ends
_LAGS, _WHITE = 8, 0.1
_LARGE, _SETTLED = 50.0, 2.0  # what a round gains; below the second, it is the last


@dataclass(frozen=True, eq=False)
class Estimate:
    """candidate: [P + 3], the least of `objective`. gained: by how much the last round lowered that.

    rivals: by how much the sum of squares rises with each delay, in steps, that the last round tried.
    """

    candidate: Tensor
    noise: Noise
    objective: Objective
    gained: float
    rivals: dict[float, float]

    @property
    def unexplained(self) -> float:
        """The share of the readings that were left out as glitches, or as following a jolt."""
        scored, steps = self.objective.track.scored, self.objective.segments.steps
        return 1 - float(scored.sum() / (steps - self.objective.model.settling).sum() / scored.shape[2])

    @property
    def is_exact(self) -> bool:
        """Whether the simulator, with random drift and noise, accounts for the log."""
        return self.correlation < _WHITE

    @property
    def correlation(self) -> float:
        """The most by which an innovation follows from those just before it, beyond what chance explains."""
        track = self.objective.track
        errors = apply(track.whitening, track.errors).nan_to_num().clamp(-3, 3).where(track.scored, 0)
        sizes = errors.square().sum((0, 1)).clamp(min=1e-300)
        lagged = [(errors[:, lag:] * errors[:, :-lag]).sum((0, 1)) / sizes for lag in range(1, _LAGS + 1)]
        chance = 3 * track.scored.sum((0, 1)).clamp(min=1).rsqrt()
        return float((torch.stack(lagged).abs() - chance).max())


def first_estimate(model: Model, segments: Segments, longest: int, seed: int) -> Estimate:
    """The best of many candidates from all over the ranges, with each delay up to `longest`, polished."""
    given, noise, count = model.as_given, cautious_noise(model), len(model.as_given[:TIMING])
    candidates = given.repeat(1 + _SCATTERED * count, longest + 1, 1)
    if count:
        candidates[1:, :, :TIMING] = SobolEngine(count, True, seed).draw(_SCATTERED * count)[:, None]
    candidates[:, :, WHOLE] = torch.arange(longest + 1)
    few = segments[evenly(len(segments), _SCREENED)].shortened(model.settling + _BRIEF)
    candidates = candidates.flatten(0, 1)
    best = candidates[_cautious_objective(model, few, given).costs(candidates).argmin()]
    if model.blends and best[WHOLE] == longest:
        best[FRACTION], best[WHOLE] = 1, longest - 1
    objective = _cautious_objective(model, segments, best)
    return Estimate(objective.polished(best), noise, objective, inf, {})


def refined(
    model: Model,
    segments: Segments,
    estimate: Estimate,
    delays: range,
    rounds: int,
    usual: float,
    report: Callable[[str], None],
) -> Estimate:
    """delays: the whole steps to try. usual: as for `surprise`."""
    cautious, few = cautious_noise(model), evenly(len(segments), _FOR_NOISE)
    brief = segments[few].shortened(model.settling + _BRIEF)
    for number in range(1, rounds + 1):
        report(f"one-step predictions, round {number}")
        candidate, noise = estimate.candidate, estimate.noise
        starts = find_starts(model, candidate, segments, noise.sensors.maximum(cautious.sensors))
        # A deviation near 0 has no slope to climb back by, so after a large change its search starts higher.
        share = 0.03 * (estimate.gained > _LARGE)
        raised = Noise(*(now.maximum(share * most) for now, most in zip(noise, cautious, strict=True)))
        noise = likeliest_noise(model, tracked(model, candidate, brief, starts[few], raised), raised, usual)
        objective = Objective(model, segments, candidate, tracked(model, candidate, segments, starts, noise))
        tried = torch.cat([candidate[None], objective.for_each_delay(candidate, delays)])
        costs = objective.costs(tried)
        candidate = objective.polished(tried[costs.argmin()])
        rises = (costs - objective.costs(candidate[None])).tolist()
        rivals = dict(zip(map(model.delay, tried), rises, strict=True))
        estimate = Estimate(candidate, noise, objective, rises[0], rivals)
        if estimate.gained < (_SETTLED if estimate.is_exact else _LARGE):
            break
    return estimate


def _cautious_objective(model: Model, segments: Segments, candidate: Tensor) -> Objective:
    noise = cautious_noise(model)
    starts = find_starts(model, candidate, segments, noise.sensors)
    return Objective(model, segments, candidate, tracked(model, candidate, segments, starts, noise))
