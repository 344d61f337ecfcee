"""How far the parameters could be from their estimates, and which of them the log cannot tell apart."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from scipy.stats import t as student
from torch import Tensor

from mempi_torch.sysid.fitting.grey_box import TIMING, GreyBox
from mempi_torch.sysid.fitting.kalman import Track
from mempi_torch.sysid.fitting.recording import Segments

CONFIDENCE = 0.99
_VAGUE = 0.25  # of its range: a parameter that could be further than this from its estimate is not determined
_NARROW = 0.05  # of its range: drawing a parameter from so narrow an interval does no harm
_LEAST_FREEDOM = 5  # a few long windows still hold several independent errors each
_CONFOUNDED = 5.0  # a confounded parameter's interval would be this much narrower if the others were known
_NULL = 3e-4  # a change counts as invisible below this share of what the parameters do one by one


class Intervals(NamedTuple):
    """radius: [P], half the width of each interval, as a share of its range. delay_radius: in steps.

    confounded: groups of parameters that can stand in for each other.
    undetermined: others that the log leaves open.
    joint_radius: [P], with enough of each group held fixed, at a radius of 0, to determine the rest.
    fixed: those held fixed, each with the others whose estimates go with its own.
    """

    radius: Tensor
    delay_radius: float
    confounded: list[list[int]]
    undetermined: list[int]
    joint_radius: Tensor
    fixed: dict[int, list[int]]


def intervals_of(
    errors: Tensor, slope: Tensor, null_space: Tensor, others: Sequence[Tensor] = ()
) -> Intervals:
    """errors: [S, I], and slope: [S, I, P + 2], in deviations.

    null_space: as from `unidentifiable_directions`.
    others: each [P + 2], the offset to another estimate that the log supports as well. An exact simulator
        would have none, so they measure what it lacks, and each interval takes them in.
    """
    alone = slope.square().sum((0, 1)).add(1).rsqrt()  # the deviation of each, were the others known
    slope = slope - slope @ null_space
    information, scores = slope.flatten(0, 1).T @ slope.flatten(0, 1), (slope * errors[:, :, None]).sum(1)
    quantile = float(student.ppf((1 + CONFIDENCE) / 2, max(len(errors) - 1, _LEAST_FREEDOM)))

    def spread(free: Tensor) -> tuple[Tensor, Tensor]:
        """The wider of what the likelihood says and of how much the segments disagree; and the covariance."""
        kept = information * free * free[:, None]
        covariance = torch.linalg.inv(kept + torch.eye(len(free))) * free * free[:, None]
        radius = quantile * covariance.diagonal().maximum((scores @ covariance).square().sum(0)).sqrt()
        # With some held fixed, only the part of an offset counts that does not follow from theirs.
        offsets = [(offset + covariance @ information @ (offset * ~free)).abs() * free for offset in others]
        return radius.hypot(torch.stack([0 * radius, *offsets]).amax(0)), covariance

    def inflated(radius: Tensor, least: float = _VAGUE) -> Tensor:
        return ((radius > least) & (radius > _CONFOUNDED * quantile * alone))[:count]

    count, free = len(information) + TIMING + 1, torch.ones(len(information), dtype=torch.bool)
    radius, covariance = spread(free)
    deviations = covariance.diagonal().sqrt()
    related = ((covariance / deviations / deviations[:, None]).abs() > 0.3)[:count, :count]
    linked = related & (radius > _CONFOUNDED * quantile * alone)[:count, None] & inflated(radius)
    labels = torch.from_numpy(connected_components(linked.numpy(), directed=False)[1])
    groups = [(labels == label).nonzero()[:, 0].tolist() for label in labels.unique()]
    confounded = [group for group in groups if len(group) > 1]
    undetermined = [group[0] for group in groups if len(group) == 1 and radius[group[0]] > _VAGUE]
    # Training draws each parameter by itself, which would make robots that the log rules out. So fix
    # whichever narrows the others most, until no wide interval is wide only because of the others.
    joint, members = radius, torch.tensor([k not in undetermined for k in range(count)], dtype=torch.bool)
    while (loose := inflated(joint, _NARROW) & members).any():
        trials = [free.index_fill(0, k, False) for k in loose.nonzero()]
        free = min(trials, key=lambda trial: float(spread(trial)[0][:count][loose].sum()))
        joint = spread(free)[0]
    fixed = {k: [j for j in range(count) if j != k and related[k, j]] for k in range(count) if not free[k]}
    return Intervals(radius[:count], float(radius[-1]), confounded, undetermined, joint[:count], fixed)


def unidentifiable_directions(model: GreyBox, candidate: Tensor, segments: Segments, track: Track) -> Tensor:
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
    null_space = torch.linalg.qr((directions[strengths < _NULL] / scale).T).Q
    projection[:count, :count] = null_space @ null_space.T
    return projection


def _slopes(model: GreyBox, candidate: Tensor, segments: Segments, track: Track) -> Tensor:
    """[windows, readings, P + D], of free runs, with each window scaled to the same weight."""
    windows = Segments(segments.first + model.settling, segments.steps - model.settling)
    windows, starts = windows.shortened(2 * model.settling + 8), track.state[:, model.settling]
    errors = model.perturbed_runs(candidate, len(candidate[:TIMING]), windows, starts) / model.spread
    raised, lowered = (errors[1:] - errors[0]).flatten(2).nan_to_num(0, 0, 0).chunk(2)
    sizes = (raised - lowered).norm(dim=(0, 2))
    bends = (raised + lowered).norm(dim=(0, 2)) / sizes
    smooth = bends <= 2 * bends.nanmedian()  # the rest met a limit or a switch
    return ((raised - lowered)[:, smooth] / sizes[smooth, None]).movedim(0, -1)
