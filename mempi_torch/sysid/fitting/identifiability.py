"""Changes of the parameters that leave the readings as they are, perhaps along with a change of the state.

A motor's gain and its resistance may differ only in the size of a current that no sensor reads. A filter with
fixed gains would seem to see that size, so this asks the simulator alone.
"""

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.differences import nudged
from mempi_torch.sysid.fitting.kalman import Track
from mempi_torch.sysid.fitting.model import TIMING, Model
from mempi_torch.sysid.fitting.recording import Segments

_BLIND = 3e-4  # of what the parameters do to the readings one by one


def unidentifiable_directions(model: Model, candidate: Tensor, segments: Segments, track: Track) -> Tensor:
    """[P + 2, P + 2], the projection onto those changes."""
    count = len(candidate[:TIMING])
    projection = candidate.new_zeros(count + 2, count + 2)
    if not count:
        return projection
    effect, start = _slopes(model, candidate, segments, track).tensor_split([count], 2)
    sizes = effect.norm(dim=(0, 1))
    scale = sizes.where(sizes > 0, 1)
    unexplained = (effect - start @ torch.linalg.pinv(start, rtol=1e-9) @ effect).flatten(0, 1)
    # One with no effect in these short windows may still have one elsewhere.
    unexplained = torch.cat([unexplained / scale, (sizes == 0).double().diag()])
    _, strengths, directions = torch.linalg.svd(unexplained, full_matrices=False)
    blind = torch.linalg.qr((directions[strengths < _BLIND] / scale).T).Q
    projection[:count, :count] = blind @ blind.T
    return projection


def _slopes(model: Model, candidate: Tensor, segments: Segments, track: Track) -> Tensor:
    """[windows, readings, P + D], of unaided predictions, with each window scaled to the same weight."""
    count = len(candidate[:TIMING])
    steps = candidate.new_full((count + len(model.scales),), model.nudge)
    shifts = nudged(torch.zeros_like(steps), steps)
    candidates = candidate.repeat(len(shifts), 1)
    candidates[:, :count] += shifts[:, :count]
    starts = track.state[:, model.settling] + (shifts[:, count:] * model.scales)[:, None]
    windows = Segments(segments.first + model.settling, segments.steps - model.settling)
    errors = model.unaided(candidates, windows.shortened(2 * model.settling + 8), starts) / model.spread
    raised, lowered = (errors[1:] - errors[0]).flatten(2).nan_to_num(0, 0, 0).chunk(2)
    sizes = (raised - lowered).norm(dim=(0, 2))
    bends = (raised + lowered).norm(dim=(0, 2)) / sizes
    smooth = bends <= 2 * bends.nanmedian()  # the rest met a limit or a switch
    return ((raised - lowered)[:, smooth] / sizes[smooth, None]).movedim(0, -1)
