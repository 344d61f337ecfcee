"""The state at the start of each segment, of which the log holds only the readings."""

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.differences import nudged, shortest, slopes
from mempi_torch.sysid.fitting.kalman import softened
from mempi_torch.sysid.fitting.model import Model
from mempi_torch.sysid.fitting.recording import Segments

_NEIGHBOURS, _ITERATIONS = 3, 5
_STRIDES = (1.0, 0.4, 0.1, 0.0)
_PULL = 0.3  # towards the visited state that a search sets out from, for each scale of distance


def find_starts(model: Model, candidate: Tensor, segments: Segments, noise: Tensor) -> Tensor:
    """[S, D]: the states that best predict the settling steps, by Gauss-Newton on all segments at once."""
    anchor = _nearest(model, segments).flatten(0, 1)
    openings = segments.shortened(model.settling)[torch.arange(len(segments)).repeat(_NEIGHBOURS)]
    width, each = len(model.scales), torch.arange(len(anchor))

    def misses(shifts: Tensor) -> Tensor:
        errors = model.unaided(candidate.expand(len(shifts), -1), openings, anchor + shifts * model.scales)
        return torch.cat([(errors / noise).nan_to_num(1e9, 1e9, -1e9).flatten(2), _PULL * shifts], 2)

    shifts, steps = torch.zeros_like(anchor), model.nudge
    for _ in range(_ITERATIONS):
        around = misses(nudged(shifts, steps))
        weights = (softened(around[0]) / around[0]).nan_to_num(1)[:, :, None]
        move = torch.linalg.lstsq(slopes(around, steps) * weights, around[0, :, :, None] * weights).solution
        tried = torch.stack([shifts - stride * move[:, :, 0] for stride in _STRIDES])
        cost, best = softened(misses(tried)).square().sum(2).min(0)
        shifts = tried[best, each]
    chosen = cost.view(_NEIGHBOURS, -1).argmin(0)
    return (anchor + shifts * model.scales).view(_NEIGHBOURS, -1, width)[chosen, each[: len(segments)]]


def _nearest(model: Model, segments: Segments) -> Tensor:
    """[neighbours, S, D]: visited states whose readings, and their changes, are most like the log's."""
    moves, distance = model.plant.moves, torch.zeros(())
    now, then = (model.recording.readings[segments.first + k] for k in (0, 1))
    changes = (
        shortest(then - now, model.periods),
        shortest(moves.next_readings - moves.readings, model.periods),
    )
    for logged, visited in ((now, moves.readings), changes):
        apart = shortest(logged[:, None] - visited, model.periods) / visited.std(0).clamp(min=1e-12)
        distance = distance + apart.square().sum(2)
    return moves.state[distance.topk(_NEIGHBOURS, largest=False).indices.T]
