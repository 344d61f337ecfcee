"""How well a fit predicts segments that it was not fitted to."""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.fitting.differences import shortest
from mempi_torch.fitting.kalman import Noise, Track, reopened, tracked, updated
from mempi_torch.fitting.model import Model
from mempi_torch.fitting.recording import Segments
from mempi_torch.fitting.search import Estimate
from mempi_torch.fitting.starts import find_starts

_OF_MOTION, _OF_NOISE = 0.1, 2.0  # a bad error exceeds both
_FORGIVEN = 0.2  # of the windows


class Forecasts(NamedTuple):
    """Predictions over windows of a few steps, each from the filter's state, and seeing no further reading.

    errors, errors_as_given: [W, L, K], measured less predicted, with the fit and with the env as it was.
    The rest are [K], root mean squares. error: of `errors`. expected: of what noise alone would make them.
    motion: of the change in the reading since a window's start.
    """

    windows: Segments
    errors: Tensor
    errors_as_given: Tensor
    error: Tensor
    expected: Tensor
    motion: Tensor

    @property
    def bad(self) -> Tensor:
        return (self.error > _OF_MOTION * self.motion) & (self.error > _OF_NOISE * self.expected)


def forecast(model: Model, segments: Segments, estimate: Estimate) -> Forecasts:
    candidate, noise, readings = estimate.candidate, estimate.noise, model.recording.readings
    roughness = model.recording.roughness
    starts = find_starts(model, candidate, segments, noise.sensors.maximum(roughness))
    track = tracked(model, candidate, segments, starts, noise)
    length = max(5, int(segments.steps.max()) // 5)
    places = torch.arange(model.settling, int(segments.steps.max()), length)
    segment, place = (places < segments.steps[:, None]).nonzero().T
    offset = places[place]
    windows = Segments(segments.first[segment] + offset, (segments.steps[segment] - offset).clamp(max=length))
    candidates = torch.stack([candidate, model.as_given])
    errors = model.unaided(candidates, windows, track.state[segment, offset].expand(2, -1, -1))
    within = segment[:, None], windows.rows - segments.first[segment, None]
    counted = track.seen[within] & windows.live[:, :, None]
    # A few pushes by hand should not condemn the fit.
    worst = errors[0].nan_to_num(1e15, 1e15, 1e15).where(counted, 0).abs().amax(1)
    counted &= (worst <= worst.quantile(1 - _FORGIVEN, 0, interpolation="higher"))[:, None]

    def typical(squares: Tensor) -> Tensor:
        return (
            squares.nan_to_num(1e30, 1e30).where(counted, 0).sum((0, 1)) / counted.sum((0, 1)).clamp(min=1)
        ).sqrt()

    # A sensor that the model cannot follow at all would pass for a noisy one, were it not smooth.
    innocent = Noise(model.own_drift, noise.sensors.minimum(1.5 * roughness).maximum(1e-5 * model.spread))
    steady = track._replace(fresh=track.fresh & (torch.arange(track.fresh.shape[1]) == 0))
    expected = _variances(model, steady, innocent, length)[within]
    motion = shortest(readings[windows.rows + 1] - readings[windows.first, None], model.periods)
    return Forecasts(
        windows,
        errors[0],
        errors[1],
        typical(errors[0].square()),
        typical(expected),
        typical(motion.square()),
    )


def _variances(model: Model, track: Track, noise: Noise, length: int) -> Tensor:
    """[S, L, K], of the errors of forecasts that start afresh every `length` steps."""
    doubt = ahead = torch.zeros(())
    variances = []
    for step, seen in enumerate(track.seen.unbind(1)):
        f, g = track.state_slopes[:, step], track.reading_slopes[:, step]
        doubt = reopened(model, doubt, track.fresh[:, step])
        ahead = (doubt if (step - model.settling) % length == 0 else ahead) + noise.drift.square().diag()
        variances.append((g @ ahead * g).sum(2) + noise.sensors.square())
        doubt, ahead = updated(doubt, f, g, seen, noise)[0], f @ ahead @ f.mT
    return torch.stack(variances, 1)
