"""How far the parameters could be from their estimates, and which of them the log cannot tell apart."""

from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from scipy.stats import t as student
from torch import Tensor

from mempi_torch.fitting.model import FRACTION, TIMING
from mempi_torch.fitting.search import Estimate

CONFIDENCE = 0.99
_VAGUE = 0.25  # of its range: a parameter that could be further than this from its estimate is not determined
_NARROW = 0.05  # the same: drawing one from so narrow an interval does no harm
_TANGLED = 5.0  # times narrower would its interval be, were the others known


class Intervals(NamedTuple):
    """reach: [P], half the width of each interval, as a share of its range. delay_reach: in steps.

    tangled: groups of parameters that can stand in for each other. idle: others that stay undetermined.
    joint_reach: [P], with enough of each group held fixed, at a reach of 0, to determine the rest.
    """

    reach: Tensor
    delay_reach: float
    tangled: list[list[int]]
    idle: list[int]
    joint_reach: Tensor


def intervals_of(estimate: Estimate) -> Intervals:
    objective = estimate.objective
    errors, slope = (part[0] for part in objective.linearised(estimate.candidate[None]))
    alone = slope.square().sum((0, 1)).add(1).rsqrt()  # the deviation of each, were the others known
    slope = slope - slope @ objective.blind
    information, scores = slope.flatten(0, 1).T @ slope.flatten(0, 1), (slope * errors[:, :, None]).sum(1)
    quantile = float(student.ppf((1 + CONFIDENCE) / 2, len(errors) - 1))

    def spread(free: Tensor) -> tuple[Tensor, Tensor]:
        """The wider of what the likelihood says and of how much the segments disagree; and the covariance."""
        kept = information * free * free[:, None]
        covariance = torch.linalg.inv(kept + torch.eye(len(free))) * free * free[:, None]
        return quantile * covariance.diagonal().maximum(
            (scores @ covariance).square().sum(0)
        ).sqrt(), covariance

    def knotted(reach: Tensor, least: float = _VAGUE) -> Tensor:
        return ((reach > least) & (reach > _TANGLED * quantile * alone))[:count]

    count, free = len(estimate.candidate[:TIMING]), torch.ones(len(information), dtype=torch.bool)
    reach, covariance = spread(free)
    deviations = covariance.diagonal().sqrt()
    linked = ((covariance / deviations / deviations[:, None]).abs() > 0.3)[:count, :count]
    linked &= (reach > _TANGLED * quantile * alone)[:count, None] & knotted(reach)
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
    return Intervals(
        reach[:count], float(reach[FRACTION + 1]) * objective.model.blends, tangled, idle, joint[:count]
    )
