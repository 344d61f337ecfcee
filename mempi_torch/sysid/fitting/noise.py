"""The likeliest deviations of the drift and of the sensors' noise."""

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import chi2
from torch import Tensor

from mempi_torch.sysid.fitting.differences import shortest
from mempi_torch.sysid.fitting.kalman import USUAL, Noise, Track, apply, reopened, softened, updated
from mempi_torch.sysid.fitting.model import Model

_LEAST, _MOST = 1e-5, 3.0  # as shares of a quantity's spread


def cautious_noise(model: Model) -> Noise:
    """So much drift that the filter follows the readings, however wrong the parameters are."""
    moves = shortest(model.moves.next_state - model.moves.state, model.state_periods)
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
