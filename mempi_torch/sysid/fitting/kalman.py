"""An extended Kalman filter over each segment, whose innovations say how well a candidate predicts.

    x' = f(x + w, u),   y' = g(x + w, u) + v

One step of the simulator gives both f and g. The drift w stands for all that the model lacks, and v is the
sensors' noise. An innovation is independent of all earlier readings, and so of the commands chosen from them:
that is why feedback does not bias the fit, and why an unstable plant does not run away from it.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import chi2
from torch import Tensor

from mempi_torch.sysid.fitting.differences import nudged, shortest, slopes
from mempi_torch.sysid.fitting.model import Model
from mempi_torch.sysid.fitting.recording import Segments

USUAL, _GLITCH, _HOPELESS = 4.0, 6.0, 1e6  # in deviations
_LEAST, _MOST = 1e-5, 3.0  # as shares of a quantity's spread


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


def cautious_noise(model: Model) -> Noise:
    """So much drift that the filter follows the readings, however wrong the parameters are."""
    moves = shortest(model.plant.moves.next_state - model.plant.moves.state, model.state_periods)
    drift = (0.3 * moves.std(0)).clamp(1e-3 * model.scales, model.scales)
    return Noise(drift, model.recording.roughness.maximum(1e-3 * model.spread))


def surprise(model: Model, track: Track, noise: Noise, usual: float = USUAL) -> Tensor:
    """Minus the log likelihood, with the simulator taken as linear around `track`.

    usual: the deviations beyond which an innovation is softened. The less it is, the more of the log may be
        wild. Gaussian noise gets the same estimate with any.
    """
    # E min(z², usual²) for a standard normal z
    kept = chi2.cdf(usual**2, 3) + usual**2 * chi2.sf(usual**2, 1)
    doubt, shift = torch.zeros(()), torch.zeros_like(track.state[:, 0])
    corrections, whitened, scales = apply(track.gains, track.errors), [], []
    for step, seen in enumerate(track.seen.unbind(1)):
        f, g = track.state_slopes[:, step], track.reading_slopes[:, step]
        doubt, gain, whitening = updated(reopened(model, doubt, track.fresh[:, step]), f, g, seen, noise)
        error = (track.errors[:, step] - apply(g, shift)) * seen
        shift = apply(f, shift) + apply(gain, error) - corrections[:, step]
        whitened.append(apply(whitening, error))
        scales.append(whitening.diagonal(dim1=1, dim2=2))
    terms = softened(torch.stack(whitened, 1), usual).square() / (2 * kept) - torch.stack(scales, 1).log()
    return terms[track.scored].sum()


def likeliest_noise(model: Model, track: Track, start: Noise, usual: float) -> Noise:
    units, readings = torch.cat([model.scales, model.spread]), max(1, int(track.scored.sum()))

    def noise_at(logarithms: Tensor) -> Noise:
        return Noise(*(logarithms.exp() * units).tensor_split([len(model.scales)]))

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms = torch.tensor(point, requires_grad=True)
        value = surprise(model, track, noise_at(logarithms), usual) / readings
        return value.item(), torch.autograd.grad(value, logarithms)[0].nan_to_num(0, 0, 0).numpy()

    # Far below the innovations, a sensor's noise has no slope to climb back by.
    typical = track.errors.abs().where(track.scored, torch.nan).flatten(0, 1).nanmedian(0).values
    start = start._replace(sensors=start.sensors.fmax(0.5 * typical))
    first = (torch.cat(start) / units).nan_to_num(_LEAST).clamp(_LEAST, _MOST).log().numpy()
    bounds = [(np.log(_LEAST), np.log(_MOST))] * len(first)
    options = {"maxfun": 30, "gtol": 0.5 / readings, "ftol": 0.01 / readings}
    return noise_at(torch.from_numpy(minimize(cost, first, jac=True, bounds=bounds, options=options).x))
