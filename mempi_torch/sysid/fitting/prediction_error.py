"""The prediction-error method: in turn the segments' starts, the noise, the delay and the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np
import torch
from scipy.optimize import least_squares, lsq_linear
from torch import Tensor
from torch.quasirandom import SobolEngine

from mempi_torch.sysid.fitting.differences import jacobian, perturbed
from mempi_torch.sysid.fitting.grey_box import TIMING, WHOLE, GreyBox, extrapolated
from mempi_torch.sysid.fitting.intervals import unidentifiable_directions
from mempi_torch.sysid.fitting.kalman import (
    Noise,
    cautious_noise,
    innovations,
    kalman_filter,
    likeliest_noise,
    matvec,
)
from mempi_torch.sysid.fitting.recording import Segments, evenly
from mempi_torch.sysid.fitting.starts import find_starts

_SOBOL_POINTS = 16  # candidates for each parameter
_SCREENED, _FOR_NOISE, _BRIEF = 16, 96, 32  # segments, and the rows of each that are scored for those ends
_LAGS, _WHITE = 8, 0.1
_LARGE, _SETTLED = 50.0, 2.0  # what a round gains; below the second, it is the last
# A weak prior at the values that were given, in deviations for a whole range. It decides only what the log
# cannot. In the null space it must also outweigh what the filter's fixed gains seem to see.
_PRIOR, _NULL_PRIOR = 1.0, 30.0


class PredictionErrors:
    """The sum of squares that one round lowers: the innovations, with the gains that suit `candidate`."""

    def __init__(
        self, model: GreyBox, segments: Segments, candidate: Tensor, starts: Tensor, noise: Noise
    ) -> None:
        self.model, self.segments, self.noise = model, segments, noise
        self.track = kalman_filter(model, candidate, segments, starts, noise)
        self.null_space = unidentifiable_directions(model, candidate, segments, self.track)
        self._prior = _PRIOR * torch.eye(len(self.null_space)) + _NULL_PRIOR * self.null_space

    def residuals(self, candidates: Tensor) -> Tensor:
        """[C, terms]."""
        errors = innovations(self.model, candidates, self.segments, self.track)
        return torch.cat([errors.flatten(1), self._prior_residuals(candidates)], 1)

    def costs(self, candidates: Tensor) -> Tensor:
        """[C]. Of two delays that fit equally well, the shorter wins."""
        return self.residuals(candidates).square().sum(1) + 1e-6 * candidates[:, WHOLE]

    def linearised(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The innovations [C, S, I], and their slopes [C, S, I, P + 2]."""
        around = candidates.repeat(1 + 2 * len(self.null_space), 1, 1)
        around[..., :WHOLE] = perturbed(candidates[:, :WHOLE], self.model.epsilon)
        results = innovations(self.model, around.flatten(0, 1), self.segments, self.track)
        results = extrapolated(results.unflatten(0, around.shape[:2]), around)
        return results[0], jacobian(results, self.model.epsilon)

    def for_each_delay(self, candidate: Tensor, delays: range) -> Tensor:
        """One Gauss-Newton step from each, since a slower motor can pass for a longer delay."""
        candidates = self.model.with_delays(candidate, delays, 0.5)
        for one, errors, slope in zip(candidates, *self.linearised(candidates), strict=True):
            residuals, now = (
                torch.cat([errors.flatten(), self._prior_residuals(one)]).numpy(),
                one[:WHOLE].numpy(),
            )
            one[:WHOLE] += torch.from_numpy(
                lsq_linear(self._matrix(slope), -residuals, (-now, 1 - now), "bvls").x
            )
        return candidates

    def polished(self, candidate: Tensor) -> Tensor:
        """The least squares nearby, with the same whole steps of delay."""

        def at(point: np.ndarray) -> Tensor:
            return torch.cat([torch.from_numpy(point), candidate[WHOLE:]])[None]

        found = least_squares(
            lambda point: self.residuals(at(point))[0].numpy(),
            candidate[:WHOLE].clamp(0, 1).numpy(),
            lambda point: self._matrix(self.linearised(at(point))[1][0]),
            bounds=(0, 1),
            x_scale="jac",
            ftol=0.1 / max(1, int(self.track.seen.sum())),
            max_nfev=10,
        )
        return at(found.x)[0]

    def _prior_residuals(self, candidates: Tensor) -> Tensor:
        return (candidates - self.model.nominal)[..., :WHOLE] @ self._prior

    def _matrix(self, slope: Tensor) -> np.ndarray:
        return torch.cat([slope.flatten(0, 1), self._prior]).numpy()


@dataclass(frozen=True, eq=False)
class Estimate:
    """candidate: [P + 3], the least of `criterion`. gained: by how much the last round lowered that.

    rivals: by how much the sum of squares rises with each delay, in steps, that the last round tried.
    """

    candidate: Tensor
    criterion: PredictionErrors
    gained: float
    rivals: dict[float, float]

    @property
    def unexplained(self) -> float:
        """The share of the readings that were left out as glitches, or as following a jolt."""
        scored, steps = self.criterion.track.scored, self.criterion.segments.steps
        return 1 - float(scored.sum() / (steps - self.criterion.model.settling).sum() / scored.shape[2])

    @property
    def is_exact(self) -> bool:
        """Whether the simulator, with process and sensor noise, accounts for the log.

        If so, the innovations are white: none follows from those just before it, beyond chance.
        """
        track = self.criterion.track
        errors = matvec(track.whitening, track.errors).nan_to_num().clamp(-3, 3).where(track.scored, 0)
        sizes = errors.square().sum((0, 1)).clamp(min=1e-300)
        lagged = [(errors[:, lag:] * errors[:, :-lag]).sum((0, 1)) / sizes for lag in range(1, _LAGS + 1)]
        chance = 3 * track.scored.sum((0, 1)).clamp(min=1).rsqrt()
        return float((torch.stack(lagged).abs() - chance).max()) < _WHITE


def first_estimate(model: GreyBox, segments: Segments, seed: int) -> Estimate:
    """The best of many candidates from all over the ranges, with each delay, polished."""
    noise, count = cautious_noise(model), len(model.nominal[:TIMING])

    def cautious(some: Segments, candidate: Tensor) -> PredictionErrors:
        return PredictionErrors(
            model, some, candidate, find_starts(model, candidate, some, noise.sensors), noise
        )

    candidates = model.nominal.repeat(1 + _SOBOL_POINTS * count, 1)
    if count:
        candidates[1:, :TIMING] = SobolEngine(count, True, seed).draw(_SOBOL_POINTS * count)
    few = segments.thinned(_SCREENED).shortened(model.settling + _BRIEF)
    best = model.best_delay(candidates, cautious(few, model.nominal).costs)
    criterion = cautious(segments, best)
    return Estimate(criterion.polished(best), criterion, inf, {})


def refined(
    model: GreyBox,
    segments: Segments,
    estimate: Estimate,
    delays: range,
    rounds: int,
    soft_limit: float,
    report: Callable[[str], None],
) -> Estimate:
    """delays: the whole steps to try. soft_limit: as for `negative_log_likelihood`."""
    cautious, few = cautious_noise(model), evenly(len(segments), _FOR_NOISE)
    brief = segments[few].shortened(model.settling + _BRIEF)
    for number in range(1, rounds + 1):
        report(f"one-step predictions, round {number}")
        candidate, noise = estimate.candidate, estimate.criterion.noise
        starts = find_starts(model, candidate, segments, noise.sensors.maximum(cautious.sensors))
        # A deviation near 0 has no slope to climb back by, so after a large change its search starts higher.
        share = 0.03 * (estimate.gained > _LARGE)
        raised = Noise(*(now.maximum(share * most) for now, most in zip(noise, cautious, strict=True)))
        noise = likeliest_noise(
            model, kalman_filter(model, candidate, brief, starts[few], raised), raised, soft_limit
        )
        criterion = PredictionErrors(model, segments, candidate, starts, noise)
        tried = torch.cat([candidate[None], criterion.for_each_delay(candidate, delays)])
        costs = criterion.costs(tried)
        candidate = criterion.polished(tried[costs.argmin()])
        rises = (costs - criterion.costs(candidate[None])).tolist()
        rivals = dict(zip(map(model.delay, tried), rises, strict=True))
        estimate = Estimate(candidate, criterion, rises[0], rivals)
        if estimate.gained < (_SETTLED if estimate.is_exact else _LARGE):
            break
    return estimate
