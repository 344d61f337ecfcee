"""An extended Kalman filter over each segment, whose innovations say how well a candidate predicts.

    x' = f(x + w, u),   y' = g(x + w, u) + v

One step of the simulator gives both f and g. The drift w stands for all that the model lacks, and v is the
sensors' noise. An innovation is independent of all earlier readings, and so of the commands chosen from them:
that is why feedback does not bias the fit, and why an unstable plant does not run away from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.differences import nudged, slopes
from mempi_torch.sysid.fitting.model import Model
from mempi_torch.sysid.fitting.recording import Segments

USUAL, _GLITCH, _HOPELESS = 4.0, 6.0, 1e6  # in deviations


class Noise(NamedTuple):
    """The deviations of w, [D], and of v, [K]."""

    drift: Tensor
    sensors: Tensor


class Track(NamedTuple):
    """One pass of the filter. Each field starts with [S, L].

    state: [D], before the step. state_slopes: [D, D], of f. reading_slopes: [K, D], of g.
    errors: [K], the innovations. seen: [K] bool, false for padding and glitches.
    fresh: bool, where the filter forgets the state: at the start, and after a jolt that it cannot explain.
    scored: [K] bool, seen once the filter has settled since.
    gains: [D, K]. whitening: [K, K], which scales innovations to independent unit deviations.
    """

    state: Tensor
    state_slopes: Tensor
    reading_slopes: Tensor
    errors: Tensor
    seen: Tensor
    fresh: Tensor
    scored: Tensor
    gains: Tensor
    whitening: Tensor


def softened(errors: Tensor, usual: float = USUAL) -> Tensor:
    """Unchanged up to `usual` deviations. Beyond, their squares grow only as a logarithm."""
    size = errors.nan_to_num(_HOPELESS).abs().clamp(usual, _HOPELESS)
    far = usual * (1 + 2 * (size / usual).log()).sqrt()
    return errors.where(errors.abs() <= usual, far.where(errors > 0, -far))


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


def reopened(model: Model, doubt: Tensor, fresh: Tensor) -> Tensor:
    """The state's covariance, with all of its spread added where `fresh`, [S]."""
    return doubt + model.scales.square().diag() * fresh[:, None, None]


def tracked(model: Model, candidate: Tensor, segments: Segments, state: Tensor, noise: Noise) -> Track:
    """The filter from `state`, [S, D]."""
    steps = model.scales * model.nudge
    advance = model.advancing(candidate.expand(1 + 2 * len(steps), -1), segments)
    doubt, age, passes = state.new_zeros(len(state), len(steps), len(steps)), 0 * segments.steps, []
    glitch = torch.zeros(len(segments), len(noise.sensors), dtype=torch.bool)
    for step, live in enumerate(segments.live.T):
        states, errors = advance(nudged(state, steps), step)
        f, g, error = slopes(states, steps) * live[:, None, None], -slopes(errors, steps), errors[0]
        usual = ((g @ (doubt + noise.drift.square().diag()) * g).sum(2) + noise.sensors.square()).sqrt()
        far = ~(error.abs() < _GLITCH * usual)
        # One stray reading is a glitch. If it strays again, or others do too, the robot had a jolt.
        seen = live[:, None] & ~far
        rest = apply(updated(doubt, f, g, seen, noise)[2], error.where(seen, 0)).abs().amax(1)
        fresh = (far & glitch).any(1) | (far.sum(1) > 1) | (rest > _GLITCH) | (step == 0)
        glitch, age = far & ~fresh[:, None], (age + 1) * ~fresh
        seen = live[:, None] & ~glitch & error.isfinite()
        doubt, gain, whitening = updated(reopened(model, doubt, fresh), f, g, seen, noise)
        error, scored = error.where(seen, 0), seen & (age >= model.settling)[:, None]
        passes.append((state, f, g, error, seen, fresh, scored, gain, whitening))
        state = (states[0] + apply(gain, error)).where(live[:, None], state)
    return Track(*(torch.stack(part, 1) for part in zip(*passes, strict=True)))


def innovations(model: Model, candidates: Tensor, segments: Segments, track: Track) -> Tensor:
    """[C, S, L K], in deviations, of filters that keep the gains of `track`. 0 where not scored."""
    advance, state = model.advancing(candidates, segments), track.state[:, 0].expand(len(candidates), -1, -1)
    whitened = []
    for step, live in enumerate(segments.live.T):
        following, error = advance(state, step)
        error = error.where(track.seen[:, step], 0)
        state = (following + apply(track.gains[:, step], error)).where(live[:, None], state)
        whitened.append(apply(track.whitening[:, step], error))
    return softened(torch.stack(whitened, 2).where(track.scored, 0)).flatten(2)
