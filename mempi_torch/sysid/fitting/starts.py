"""The state at the start of each segment, of which the log holds only the readings."""

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.differences import jacobian, perturbed, wrapped
from mempi_torch.sysid.fitting.grey_box import GreyBox
from mempi_torch.sysid.fitting.kalman import robustified
from mempi_torch.sysid.fitting.recording import Segments

_NEIGHBOURS, _ITERATIONS = 3, 5
_STRIDES = (1.0, 0.4, 0.1, 0.0)
_PRIOR = 0.3  # towards the visited state that a search sets out from, for each scale of distance


def find_starts(model: GreyBox, candidate: Tensor, segments: Segments, noise: Tensor) -> Tensor:
    """[S, D]: the states that best predict the settling steps, by Gauss-Newton on all segments at once."""
    anchor = _nearest(model, segments).flatten(0, 1)
    openings = segments.shortened(model.settling)[torch.arange(len(segments)).repeat(_NEIGHBOURS)]
    width, each = len(model.scales), torch.arange(len(anchor))

    def residuals(shifts: Tensor) -> Tensor:
        errors = model.free_run(candidate.expand(len(shifts), -1), openings, anchor + shifts * model.scales)
        return torch.cat([(errors / noise).nan_to_num(1e9, 1e9, -1e9).flatten(2), _PRIOR * shifts], 2)

    shifts, steps = torch.zeros_like(anchor), model.epsilon
    for _ in range(_ITERATIONS):
        around = residuals(perturbed(shifts, steps))
        weights = (robustified(around[0]) / around[0]).nan_to_num(1)[:, :, None]
        move = torch.linalg.lstsq(jacobian(around, steps) * weights, around[0, :, :, None] * weights).solution
        tried = torch.stack([shifts - stride * move[:, :, 0] for stride in _STRIDES])
        cost, best = robustified(residuals(tried)).square().sum(2).min(0)
        shifts = tried[best, each]
    chosen = cost.view(_NEIGHBOURS, -1).argmin(0)
    return (anchor + shifts * model.scales).view(_NEIGHBOURS, -1, width)[chosen, each[: len(segments)]]


def _nearest(model: GreyBox, segments: Segments) -> Tensor:
    """[neighbours, S, D]: visited states whose readings, and their changes, are most like the log's."""
    visited, distance = model.plant.visited, torch.zeros(())
    now, then = (model.recording.readings[segments.first + k] for k in (0, 1))
    changes = (
        wrapped(then - now, model.periods),
        wrapped(visited.next_readings - visited.readings, model.periods),
    )
    for logged, simulated in ((now, visited.readings), changes):
        apart = wrapped(logged[:, None] - simulated, model.periods) / simulated.std(0).clamp(min=1e-12)
        distance = distance + apart.square().sum(2)
    return visited.state[distance.topk(_NEIGHBOURS, largest=False).indices.T]
