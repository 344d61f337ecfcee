"""An extended Kalman filter over each segment, whose innovations say how well a candidate predicts.

    x' = f(x + w, u),   y' = g(x + w, u) + v

One step of the simulator gives both f and g. The drift w stands for all that the model lacks, and v is the
sensors' noise. An innovation is independent of all earlier readings, and so of the commands chosen from them:
that is why feedback does not bias the fit, and why an unstable plant does not run away from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.fitting.differences import nudged, slopes
from mempi_torch.fitting.model import Model
from mempi_torch.fitting.recording import Segments

_USUAL, _GLITCH, _HOPELESS = 4.0, 6.0, 1e6  # in deviations


class Noise(NamedTuple):
    """The deviations of w, [D], and of v, [K]."""

    drift: Tensor
    sensors: Tensor


class Track(NamedTuple):
    """One pass of the filter. Each field starts with [S, L].

    state: [D], before the step. state_slopes: [D, D], of f. reading_slopes: [K, D], of g.
    errors: [K], the innovations. seen: [K] bool, false for padding and glitches.
    gains: [D, K]. whitening: [K, K], which scales innovations to independent unit deviations.
    """

    state: Tensor
    state_slopes: Tensor
    reading_slopes: Tensor
    errors: Tensor
    seen: Tensor
    gains: Tensor
    whitening: Tensor


def softened(errors: Tensor) -> Tensor:
    """Unchanged up to 4 deviations. Beyond, their squares grow only as a logarithm."""
    size = errors.nan_to_num(_HOPELESS).abs().clamp(_USUAL, _HOPELESS)
    far = _USUAL * (1 + 2 * (size / _USUAL).log()).sqrt()
    return errors.where(errors.abs() <= _USUAL, far.where(errors > 0, -far))


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def updated(doubt: Tensor, f: Tensor, g: Tensor, seen: Tensor, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
    """From the state's covariance before a step: that after it, the gain, and the whitening."""
    doubt, g = doubt + noise.drift.square().diag(), g * seen[:, :, None]
    shared = g @ doubt
    surprise = shared @ g.mT
    # The floor keeps it positive where rounding has eaten the sensors' noise.
    floor = noise.sensors.square() + 1e-12 * surprise.diagonal(dim1=1, dim2=2).abs()
    root, failed = torch.linalg.cholesky_ex(surprise + floor.diag_embed())
    root = root.where((failed == 0)[:, None, None], _HOPELESS * noise.sensors.diag())
    whitening = torch.linalg.solve_triangular(root, torch.eye(g.shape[1], dtype=g.dtype), upper=False)
    gain = f @ (whitening @ shared).mT @ whitening
    left, passed = f - gain @ g, gain * noise.sensors
    return left @ doubt @ left.mT + passed @ passed.mT, gain, whitening  # Joseph's form


def first_doubt(model: Model, segments: int) -> Tensor:
    return model.scales.square().diag().expand(segments, -1, -1)


def tracked(model: Model, candidate: Tensor, segments: Segments, state: Tensor, noise: Noise) -> Track:
    """The filter from `state`, [S, D]."""
    steps = model.scales * model.nudge
    advance = model.advancing(candidate.expand(1 + 2 * len(steps), -1), segments)
    doubt, passes = first_doubt(model, len(segments)), []
    glitch = torch.zeros(len(segments), len(noise.sensors), dtype=torch.bool)
    for step, live in enumerate(segments.live.T):
        states, errors = advance(nudged(state, steps), step)
        f, g, error = slopes(states, steps) * live[:, None, None], -slopes(errors, steps), errors[0]
        usual = ((g @ (doubt + noise.drift.square().diag()) * g).sum(2) + noise.sensors.square()).sqrt()
        glitch = ~(error.abs() < _GLITCH * usual) & ~glitch  # twice in a row, it is real
        seen = live[:, None] & ~glitch & error.isfinite()
        doubt, gain, whitening = updated(doubt, f, g, seen, noise)
        error = error.where(seen, 0)
        passes.append((state, f, g, error, seen, gain, whitening))
        state = (states[0] + apply(gain, error)).where(live[:, None], state)
    return Track(*(torch.stack(part, 1) for part in zip(*passes, strict=True)))


def innovations(model: Model, candidates: Tensor, segments: Segments, track: Track) -> Tensor:
    """[C, S, scored readings], in deviations, of filters that keep the gains of `track`."""
    advance, state = model.advancing(candidates, segments), track.state[:, 0].expand(len(candidates), -1, -1)
    whitened = []
    for step, live in enumerate(segments.live.T):
        following, error = advance(state, step)
        error = error.where(track.seen[:, step], 0)
        state = (following + apply(track.gains[:, step], error)).where(live[:, None], state)
        whitened.append(apply(track.whitening[:, step], error))
    return softened(torch.cat(whitened[model.settling :], 2))
