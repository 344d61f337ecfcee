"""The prediction-error method: in turn the segments' starts, the noise, the delay and the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np
import torch
from scipy.optimize import least_squares, lsq_linear
from torch import Tensor
from torch.quasirandom import SobolEngine

from mempi_torch.sysid.fitting.differences import nudged, slopes
from mempi_torch.sysid.fitting.intervals import unidentifiable_directions
from mempi_torch.sysid.fitting.kalman import (
    Noise,
    apply,
    cautious_noise,
    innovations,
    likeliest_noise,
    tracked,
)
from mempi_torch.sysid.fitting.model import TIMING, WHOLE, Model
from mempi_torch.sysid.fitting.recording import Segments, evenly
from mempi_torch.sysid.fitting.starts import find_starts

_SCATTERED = 16  # candidates for each parameter
_SCREENED, _FOR_NOISE, _BRIEF = 16, 96, 32  # segments, and the rows of each that are scored for those ends
_LAGS, _WHITE = 8, 0.1
_LARGE, _SETTLED = 50.0, 2.0  # what a round gains; below the second, it is the last
# The pull towards the values that were given, in deviations for a whole range. It decides only what the log
# cannot. Along a blind spot it must also outweigh what the filter's fixed gains seem to see.
_PULL, _BLIND_PULL = 1.0, 30.0


class Objective:
    """The sum of squares that one round lowers: the innovations, with the gains that suit `candidate`."""

    def __init__(
        self, model: Model, segments: Segments, candidate: Tensor, starts: Tensor, noise: Noise
    ) -> None:
        self.model, self.segments, self.noise = model, segments, noise
        self.track = tracked(model, candidate, segments, starts, noise)
        self.blind = unidentifiable_directions(model, candidate, segments, self.track)
        self._pull = _PULL * torch.eye(len(self.blind)) + _BLIND_PULL * self.blind

    def misses(self, candidates: Tensor) -> Tensor:
        """[C, terms]."""
        errors = innovations(self.model, candidates, self.segments, self.track)
        return torch.cat([errors.flatten(1), self._pulled(candidates)], 1)

    def costs(self, candidates: Tensor) -> Tensor:
        """[C]. Of two delays that fit equally well, the shorter wins."""
        return self.misses(candidates).square().sum(1) + 1e-6 * candidates[:, WHOLE]

    def linearised(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The innovations [C, S, I], and their slopes [C, S, I, P + 2]."""
        around = candidates.repeat(1 + 2 * len(self.blind), 1, 1)
        around[..., :WHOLE] = nudged(candidates[:, :WHOLE], self.model.nudge)
        results = innovations(self.model, around.flatten(0, 1), self.segments, self.track)
        results = results.unflatten(0, around.shape[:2])
        return results[0], slopes(results, self.model.nudge)

    def for_each_delay(self, candidate: Tensor, delays: range) -> Tensor:
        """One Gauss-Newton step from each, since a slower motor can pass for a longer delay."""
        candidates = self.model.with_delays(candidate, delays, 0.5)
        for one, errors, slope in zip(candidates, *self.linearised(candidates), strict=True):
            misses, now = torch.cat([errors.flatten(), self._pulled(one)]).numpy(), one[:WHOLE].numpy()
            one[:WHOLE] += torch.from_numpy(
                lsq_linear(self._matrix(slope), -misses, (-now, 1 - now), "bvls").x
            )
        return candidates

    def polished(self, candidate: Tensor) -> Tensor:
        """The least squares nearby, with the same whole steps of delay."""

        def at(point: np.ndarray) -> Tensor:
            return torch.cat([torch.from_numpy(point), candidate[WHOLE:]])[None]

        found = least_squares(
            lambda point: self.misses(at(point))[0].numpy(),
            candidate[:WHOLE].clamp(0, 1).numpy(),
            lambda point: self._matrix(self.linearised(at(point))[1][0]),
            bounds=(0, 1),
            x_scale="jac",
            ftol=0.1 / max(1, int(self.track.seen.sum())),
            max_nfev=10,
        )
        return at(found.x)[0]

    def _pulled(self, candidates: Tensor) -> Tensor:
        return (candidates - self.model.as_given)[..., :WHOLE] @ self._pull

    def _matrix(self, slope: Tensor) -> np.ndarray:
        return torch.cat([slope.flatten(0, 1), self._pull]).numpy()


@dataclass(frozen=True, eq=False)
class Estimate:
    """candidate: [P + 3], the least of `objective`. gained: by how much the last round lowered that.

    rivals: by how much the sum of squares rises with each delay, in steps, that the last round tried.
    """

    candidate: Tensor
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
        """Whether the simulator, with random drift and noise, accounts for the log.

        If so, the innovations are white: none follows from those just before it, beyond chance.
        """
        track = self.objective.track
        errors = apply(track.whitening, track.errors).nan_to_num().clamp(-3, 3).where(track.scored, 0)
        sizes = errors.square().sum((0, 1)).clamp(min=1e-300)
        lagged = [(errors[:, lag:] * errors[:, :-lag]).sum((0, 1)) / sizes for lag in range(1, _LAGS + 1)]
        chance = 3 * track.scored.sum((0, 1)).clamp(min=1).rsqrt()
        return float((torch.stack(lagged).abs() - chance).max()) < _WHITE


def first_estimate(model: Model, segments: Segments, seed: int) -> Estimate:
    """The best of many candidates from all over the ranges, with each delay, polished."""
    noise, count = cautious_noise(model), len(model.as_given[:TIMING])

    def cautious(some: Segments, candidate: Tensor) -> Objective:
        return Objective(model, some, candidate, find_starts(model, candidate, some, noise.sensors), noise)

    candidates = model.as_given.repeat(1 + _SCATTERED * count, 1)
    if count:
        candidates[1:, :TIMING] = SobolEngine(count, True, seed).draw(_SCATTERED * count)
    few = segments.thinned(_SCREENED).shortened(model.settling + _BRIEF)
    best = model.best_delay(candidates, cautious(few, model.as_given).costs)
    objective = cautious(segments, best)
    return Estimate(objective.polished(best), objective, inf, {})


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
        candidate, noise = estimate.candidate, estimate.objective.noise
        starts = find_starts(model, candidate, segments, noise.sensors.maximum(cautious.sensors))
        # A deviation near 0 has no slope to climb back by, so after a large change its search starts higher.
        share = 0.03 * (estimate.gained > _LARGE)
        raised = Noise(*(now.maximum(share * most) for now, most in zip(noise, cautious, strict=True)))
        noise = likeliest_noise(model, tracked(model, candidate, brief, starts[few], raised), raised, usual)
        objective = Objective(model, segments, candidate, starts, noise)
        tried = torch.cat([candidate[None], objective.for_each_delay(candidate, delays)])
        costs = objective.costs(tried)
        candidate = objective.polished(tried[costs.argmin()])
        rises = (costs - objective.costs(candidate[None])).tolist()
        rivals = dict(zip(map(model.delay, tried), rises, strict=True))
        estimate = Estimate(candidate, objective, rises[0], rivals)
        if estimate.gained < (_SETTLED if estimate.is_exact else _LARGE):
            break
    return estimate
