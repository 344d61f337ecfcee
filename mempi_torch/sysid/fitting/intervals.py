"""How far the parameters could be from their estimates, and which of them the log cannot tell apart."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from scipy.stats import t as student
from torch import Tensor

from mempi_torch.sysid.fitting.kalman import Track
from mempi_torch.sysid.fitting.model import TIMING, Model
from mempi_torch.sysid.fitting.recording import Segments

CONFIDENCE = 0.99
_VAGUE = 0.25  # of its range: a parameter that could be further than this from its estimate is not determined
_LEAST_FREEDOM = 5  # a few long windows still hold several independent errors each
_NARROW = 0.05  # the same: drawing one from so narrow an interval does no harm
_TANGLED = 5.0  # times narrower would its interval be, were the others known
_BLIND = 3e-4  # of what the parameters do to the readings one by one


class Intervals(NamedTuple):
    """reach: [P], half the width of each interval, as a share of its range. delay_reach: in steps.

    tangled: groups of parameters that can stand in for each other. idle: others that stay undetermined.
    joint_reach: [P], with enough of each group held fixed, at a reach of 0, to determine the rest.
    fixed: those held fixed, each with the others whose estimates go with its own.
    """

    reach: Tensor
    delay_reach: float
    tangled: list[list[int]]
    idle: list[int]
    joint_reach: Tensor
    fixed: dict[int, list[int]]


def intervals_of(errors: Tensor, slope: Tensor, blind: Tensor, others: Sequence[Tensor] = ()) -> Intervals:
    """errors: [S, I], and slope: [S, I, P + 2], in deviations. blind: as from `unidentifiable_directions`.

    others: each [P + 2], the way to another estimate that the log supports as well. An exact simulator
        would have none, so they measure what it lacks, and each interval takes them in.
    """
    alone = slope.square().sum((0, 1)).add(1).rsqrt()  # the deviation of each, were the others known
    slope = slope - slope @ blind
    information, scores = slope.flatten(0, 1).T @ slope.flatten(0, 1), (slope * errors[:, :, None]).sum(1)
    quantile = float(student.ppf((1 + CONFIDENCE) / 2, max(len(errors) - 1, _LEAST_FREEDOM)))

    def spread(free: Tensor) -> tuple[Tensor, Tensor]:
        """The wider of what the likelihood says and of how much the segments disagree; and the covariance."""
        kept = information * free * free[:, None]
        covariance = torch.linalg.inv(kept + torch.eye(len(free))) * free * free[:, None]
        reach = quantile * covariance.diagonal().maximum((scores @ covariance).square().sum(0)).sqrt()
        # With some held fixed, only the part of a way counts that does not follow from theirs.
        ways = [(way + covariance @ information @ (way * ~free)).abs() * free for way in others]
        return reach.hypot(torch.stack([0 * reach, *ways]).amax(0)), covariance

    def knotted(reach: Tensor, least: float = _VAGUE) -> Tensor:
        return ((reach > least) & (reach > _TANGLED * quantile * alone))[:count]

    count, free = len(information) + TIMING + 1, torch.ones(len(information), dtype=torch.bool)
    reach, covariance = spread(free)
    deviations = covariance.diagonal().sqrt()
    related = ((covariance / deviations / deviations[:, None]).abs() > 0.3)[:count, :count]
    linked = related & (reach > _TANGLED * quantile * alone)[:count, None] & knotted(reach)
    labels = torch.from_numpy(connected_components(linked.numpy(), directed=False)[1])
    groups = [(labels == label).nonzero()[:, 0].tolist() for label in labels.unique()]
    tangled = [group for group in groups if len(group) > 1]
    idle = [group[0] for group in groups if len(group) == 1 and reach[group[0]] > _VAGUE]
    # Training draws each parameter by itself, which would make robots that the log rules out. So fix
    # whichever narrows the others most, until no wide interval is wide only because of the others.
    joint, members = reach, torch.tensor([k not in idle for k in range(count)], dtype=torch.bool)
    while (loose := knotted(joint, _NARROW) & members).any():
        trials = [free.index_fill(0, k, False) for k in loose.nonzero()]
        free = min(trials, key=lambda trial: float(spread(trial)[0][:count][loose].sum()))
        joint = spread(free)[0]
    fixed = {k: [j for j in range(count) if j != k and related[k, j]] for k in range(count) if not free[k]}
    return Intervals(reach[:count], float(reach[-1]), tangled, idle, joint[:count], fixed)


def unidentifiable_directions(model: Model, candidate: Tensor, segments: Segments, track: Track) -> Tensor:
    """[P + 2, P + 2]: the projection onto changes of the parameters that leave the readings as they are.

    The state may change along with them. A motor's gain and its resistance may differ only in the size of a
    current that no sensor reads. A filter with fixed gains would seem to see that size, so this asks the
    simulator alone.
    """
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
    windows = Segments(segments.first + model.settling, segments.steps - model.settling)
    windows, starts = windows.shortened(2 * model.settling + 8), track.state[:, model.settling]
    errors = model.nudged_runs(candidate, len(candidate[:TIMING]), windows, starts) / model.spread
    raised, lowered = (errors[1:] - errors[0]).flatten(2).nan_to_num(0, 0, 0).chunk(2)
    sizes = (raised - lowered).norm(dim=(0, 2))
    bends = (raised + lowered).norm(dim=(0, 2)) / sizes
    smooth = bends <= 2 * bends.nanmedian()  # the rest met a limit or a switch
    return ((raised - lowered)[:, smooth] / sizes[smooth, None]).movedim(0, -1)
