"""An extended Kalman filter over each segment, whose innovations say how well a candidate predicts.

    x' = f(x + w, u),   y' = g(x + w, u) + v

One step of the simulator gives both f and g. The process noise w stands for all that the model lacks, and v
is the sensors' noise. An innovation is independent of all earlier readings, and so of the commands chosen
from them: that is why feedback does not bias the fit, and why an unstable plant does not run away from it.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import chi2
from torch import Tensor

from mempi_torch.sysid.fitting.differences import jacobian, perturbed, wrapped
from mempi_torch.sysid.fitting.grey_box import GreyBox
from mempi_torch.sysid.fitting.recording import Segments

SOFT_LIMIT, _GLITCH, _HUGE = 4.0, 6.0, 1e6  # in deviations
_LEAST, _MOST = 1e-5, 3.0  # as shares of a quantity's spread


class Noise(NamedTuple):
    """The deviations of w, [D], and of v, [K]."""

    process: Tensor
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


def robustified(errors: Tensor, soft_limit: float = SOFT_LIMIT) -> Tensor:
    """Unchanged up to `soft_limit` deviations. Beyond, their squares grow only as a logarithm."""
    size = errors.nan_to_num(_HUGE).abs().clamp(soft_limit, _HUGE)
    far = soft_limit * (1 + 2 * (size / soft_limit).log()).sqrt()
    return errors.where(errors.abs() <= soft_limit, far.where(errors > 0, -far))


def matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def riccati_step(
    covariance: Tensor, f: Tensor, g: Tensor, seen: Tensor, noise: Noise
) -> tuple[Tensor, Tensor, Tensor]:
    """From the state's covariance before a step: that after it, the gain, and the whitening."""
    covariance, g = covariance + noise.process.square().diag(), g * seen[:, :, None]
    shared = g @ covariance
    spread = shared @ g.mT
    # The floor keeps it positive where rounding has eaten the sensors' noise.
    floor = noise.sensors.square() + 1e-12 * spread.diagonal(dim1=1, dim2=2).abs()
    root, failed = torch.linalg.cholesky_ex(spread + floor.diag_embed())
    root = root.where((failed == 0)[:, None, None], _HUGE * noise.sensors.diag())
    whitening = torch.linalg.solve_triangular(root, torch.eye(g.shape[1], dtype=g.dtype), upper=False)
    gain = f @ (whitening @ shared).mT @ whitening
    left, passed = f - gain @ g, gain * noise.sensors
    return left @ covariance @ left.mT + passed @ passed.mT, gain, whitening  # Joseph's form


def with_reset(model: GreyBox, covariance: Tensor, fresh: Tensor) -> Tensor:
    """The state's covariance, with all of its spread added where `fresh`, [S]."""
    return covariance + model.scales.square().diag() * fresh[:, None, None]


def kalman_filter(
    model: GreyBox, candidate: Tensor, segments: Segments, state: Tensor, noise: Noise
) -> Track:
    """The filter from `state`, [S, D]."""
    steps = model.scales * model.epsilon
    advance = model.predictor(candidate.expand(1 + 2 * len(steps), -1), segments)
    covariance, age, passes = state.new_zeros(len(state), len(steps), len(steps)), 0 * segments.steps, []
    glitch = torch.zeros(len(segments), len(noise.sensors), dtype=torch.bool)
    for step, live in enumerate(segments.live.T):
        states, errors = advance(perturbed(state, steps), step)
        f, g, error = jacobian(states, steps) * live[:, None, None], -jacobian(errors, steps), errors[0]
        variance = (g @ (covariance + noise.process.square().diag()) * g).sum(2) + noise.sensors.square()
        far = ~(error.abs() < _GLITCH * variance.sqrt())
        # One stray reading is a glitch. If it strays again, or others do too, the robot had a jolt.
        seen = live[:, None] & ~far
        rest = matvec(riccati_step(covariance, f, g, seen, noise)[2], error.where(seen, 0)).abs().amax(1)
        fresh = (far & glitch).any(1) | (far.sum(1) > 1) | (rest > _GLITCH) | (step == 0)
        glitch, age = far & ~fresh[:, None], (age + 1) * ~fresh
        seen = live[:, None] & ~glitch & error.isfinite()
        covariance, gain, whitening = riccati_step(with_reset(model, covariance, fresh), f, g, seen, noise)
        error, scored = error.where(seen, 0), seen & (age >= model.settling)[:, None]
        passes.append((state, f, g, error, seen, fresh, scored, gain, whitening))
        state = (states[0] + matvec(gain, error)).where(live[:, None], state)
    return Track(*(torch.stack(part, 1) for part in zip(*passes, strict=True)))


def innovations(model: GreyBox, candidates: Tensor, segments: Segments, track: Track) -> Tensor:
    """[C, S, L K], in deviations, of filters that keep the gains of `track`. 0 where not scored."""
    advance, state = model.predictor(candidates, segments), track.state[:, 0].expand(len(candidates), -1, -1)
    whitened = []
    for step, live in enumerate(segments.live.T):
        following, error = advance(state, step)
        error = error.where(track.seen[:, step], 0)
        state = (following + matvec(track.gains[:, step], error)).where(live[:, None], state)
        whitened.append(matvec(track.whitening[:, step], error))
    return robustified(torch.stack(whitened, 2).where(track.scored, 0)).flatten(2)


def cautious_noise(model: GreyBox) -> Noise:
    """So much process noise that the filter follows the readings, however wrong the parameters are."""
    moves = wrapped(model.plant.visited.next_state - model.plant.visited.state, model.state_periods)
    process = (0.3 * moves.std(0)).clamp(1e-3 * model.scales, model.scales)
    return Noise(process, model.recording.noise_bound.maximum(1e-3 * model.spread))


def negative_log_likelihood(
    model: GreyBox, track: Track, noise: Noise, soft_limit: float = SOFT_LIMIT
) -> Tensor:
    """Of the log, with the simulator taken as linear around `track`.

    soft_limit: the deviations beyond which an innovation is robustified. The lower it is, the more of the
        log may be wild. Gaussian noise gets the same estimate with any.
    """
    # E min(z², soft_limit²) for a standard normal z
    kept = chi2.cdf(soft_limit**2, 3) + soft_limit**2 * chi2.sf(soft_limit**2, 1)
    covariance, shift = torch.zeros(()), torch.zeros_like(track.state[:, 0])
    corrections, whitened, scales = matvec(track.gains, track.errors), [], []
    for step, seen in enumerate(track.seen.unbind(1)):
        f, g = track.state_slopes[:, step], track.reading_slopes[:, step]
        covariance = with_reset(model, covariance, track.fresh[:, step])
        covariance, gain, whitening = riccati_step(covariance, f, g, seen, noise)
        error = (track.errors[:, step] - matvec(g, shift)) * seen
        shift = matvec(f, shift) + matvec(gain, error) - corrections[:, step]
        whitened.append(matvec(whitening, error))
        scales.append(whitening.diagonal(dim1=1, dim2=2))
    squares = robustified(torch.stack(whitened, 1), soft_limit).square()
    return (squares / (2 * kept) - torch.stack(scales, 1).log())[track.scored].sum()


def likeliest_noise(model: GreyBox, track: Track, start: Noise, soft_limit: float) -> Noise:
    units, readings = torch.cat([model.scales, model.spread]), max(1, int(track.scored.sum()))

    def noise_at(logarithms: Tensor) -> Noise:
        return Noise(*(logarithms.exp() * units).tensor_split([len(model.scales)]))

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms = torch.tensor(point, requires_grad=True)
        value = negative_log_likelihood(model, track, noise_at(logarithms), soft_limit) / readings
        return value.item(), torch.autograd.grad(value, logarithms)[0].nan_to_num(0, 0, 0).numpy()

    # Far below the innovations, a sensor's noise has no slope to climb back by.
    typical = track.errors.abs().where(track.scored, torch.nan).flatten(0, 1).nanmedian(0).values
    start = start._replace(sensors=start.sensors.fmax(0.5 * typical))
    first = (torch.cat(start) / units).nan_to_num(_LEAST).clamp(_LEAST, _MOST).log().numpy()
    bounds = [(np.log(_LEAST), np.log(_MOST))] * len(first)
    options = {"maxfun": 30, "gtol": 0.5 / readings, "ftol": 0.01 / readings}
    return noise_at(torch.from_numpy(minimize(cost, first, jac=True, bounds=bounds, options=options).x))
