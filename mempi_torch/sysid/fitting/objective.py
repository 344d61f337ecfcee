"""The sum of squares that one round of the search lowers."""

import numpy as np
import torch
from scipy.optimize import least_squares, lsq_linear
from torch import Tensor

from mempi_torch.sysid.fitting.differences import nudged, slopes
from mempi_torch.sysid.fitting.identifiability import unidentifiable_directions
from mempi_torch.sysid.fitting.kalman import Track, innovations
from mempi_torch.sysid.fitting.model import FRACTION, WHOLE, Model
from mempi_torch.sysid.fitting.recording import Segments

# The pull towards the values that were given, in deviations for a whole range. It decides only what the log
# cannot. Along a blind spot it must also outweigh what the filter's fixed gains seem to see.
_PULL, _BLIND_PULL = 1.0, 30.0


class Objective:
    """The innovations of filters with the gains of `track`, which followed `candidate`."""

    def __init__(self, model: Model, segments: Segments, candidate: Tensor, track: Track) -> None:
        self.model, self.segments, self.track = model, segments, track
        self.blind = unidentifiable_directions(model, candidate, segments, track)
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
        steps = candidates.new_full((len(self.blind),), self.model.nudge)
        around = nudged(candidates, steps)
        results = innovations(self.model, around.flatten(0, 1), self.segments, self.track)
        results = results.unflatten(0, around.shape[:2])
        return results[0], slopes(results, steps)

    def for_each_delay(self, candidate: Tensor, delays: range) -> Tensor:
        """One Gauss-Newton step from each, since a slower motor can pass for a longer delay."""
        candidates = candidate.repeat(len(delays), 1)
        candidates[:, FRACTION], candidates[:, WHOLE] = 0.5, torch.tensor(delays)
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
