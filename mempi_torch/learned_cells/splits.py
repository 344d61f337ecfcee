"""Fitting many oblique splits at once, each to the samples that reach it."""

from typing import NamedTuple

import torch
from torch import Tensor

_DRAWN = 16384  # samples behind one call, shared among its splits
_FEWEST, _MOST = 128, 4096  # for one split
_NEWTON_STEPS = 6
_RIDGE = 1e-3  # in units of a split's own spread; it bounds the weights where the sides are separable
_LEAST_TRUST = 0.02  # noise is estimated roughly, so a move that looks like noise keeps a little length
_SHRINK = 1e-3  # towards the spread of all samples, so that a split of few does not follow their noise


def fit_splits(points: Tensor, owners: Tensor, preferences: Tensor, count: int, offset: Tensor) -> Tensor:
    """For each of `count` splits, w such that w·x >= 0 holds where the second side is preferred.

    This is logistic regression, on samples drawn in proportion to what their side matters.

    points: [M, F + 1], standardised features and a 1. owners: [M], each point's split.
    preferences: [M], what a point gains on the second side over the first. offset: a random number below 1.
    Returns [count, F + 1].
    """
    size = min(max(min(_DRAWN, len(points)) // count, _FEWEST), _MOST)
    drawn = _draw(owners, preferences.abs(), count, size, offset)
    x, second = points[drawn], (preferences[drawn] > 0).to(points.dtype)[..., None]
    centre = x.mean(1, keepdim=True)
    centre[..., -1] = 0
    x = x - centre
    identity = torch.eye(x.shape[2], device=x.device)
    ridge = (x.mT @ x / size + _SHRINK * identity) * _RIDGE * max(1, 1024 / size)
    w = torch.zeros_like(centre).mT
    for _ in range(_NEWTON_STEPS):
        chance = (x @ w).sigmoid_()
        curvature = (x * (chance * (1 - chance))).mT @ x / size + ridge
        w = w + torch.linalg.solve_ex(curvature, x.mT @ (second - chance) / size - ridge @ w).result
    w = w[..., 0].nan_to_num_(0, 0, 0)
    w[:, -1] = 0
    w[:, -1] = -_best_cut((x @ w[..., None])[..., 0], second[..., 0]) - (centre[:, 0] * w).sum(1)
    return w


class Boundaries(NamedTuple):
    """For each of S splits, the samples that reach it, weighted by how near its plane they lie.

    planes: [S, F + 1]. moments: [S, F + 1, F + 1], the mean of x xᵀ. slopes: [S, F + 1], that of x times the
    sample's preference. scatters: [S, F + 1, F + 1], the covariance of that mean, were it all noise.
    """

    planes: Tensor
    moments: Tensor
    slopes: Tensor
    scatters: Tensor

    def ascent(self) -> tuple[Tensor, Tensor]:
        """(planes, moves), each of unit length in `moments`, but a move is shortened by its share of noise.

        A move is the least-squares fit of the preferences, which is also the natural policy gradient.
        """

        def product(one: Tensor, other: Tensor) -> Tensor:
            return (one[:, None] @ self.moments @ other[..., None])[:, 0]

        inverses = torch.linalg.inv_ex(self.moments).inverse
        planes = self.planes * product(self.planes, self.planes).clamp(min=1e-30).rsqrt()
        moves = (inverses @ self.slopes[..., None])[..., 0]
        moves = moves - planes * product(moves, planes)
        size, noise = product(moves, moves).clamp(min=1e-30), (inverses * self.scatters).sum((1, 2))[:, None]
        trust = (1 - noise / size).clamp(min=_LEAST_TRUST)
        return planes.nan_to_num(), (moves * (trust / size).sqrt()).nan_to_num(0, 0, 0)


def near_boundaries(planes: Tensor, points: Tensor, owners: Tensor, preferences: Tensor) -> Boundaries:
    """planes: [S, F + 1]. The rest are as in `fit_splits`."""
    order, found = owners.argsort(stable=True), []
    counts = owners.bincount(minlength=len(planes)).tolist()
    for plane, x, y in zip(
        planes, points[order].split(counts), preferences[order].split(counts), strict=True
    ):
        margins = (x @ plane).abs()
        nearness = 1 / (1 + (margins / margins.median().clamp(min=1e-30)).square())
        weighted = x * (nearness / nearness.sum())[:, None]
        moments, pulls = weighted.T @ x, weighted * y[:, None]
        spreads = (moments.diagonal() - weighted.sum(0).square()).clamp(min=0)
        ridge = _RIDGE * (spreads + moments.diagonal() * 1e-2) + 1e-7
        found.append((moments + ridge.diag(), pulls.sum(0), pulls.T @ pulls))
    return Boundaries(planes, *map(torch.stack, zip(*found, strict=True)))


def _draw(owners: Tensor, weights: Tensor, count: int, size: int, offset: Tensor) -> Tensor:
    """[count, size] indices, by systematic resampling. Whole numbers keep the running sum exact."""
    totals = weights.new_zeros(count).index_add_(0, owners, weights)
    shares = (weights / totals[owners].clamp(min=1e-30) * 2**23).long()
    order = owners.to(torch.int16).argsort(stable=True)
    widths = shares.new_zeros(count).index_add_(0, owners, shares)
    steps = (torch.arange(size, device=owners.device) + offset) / size
    marks = (widths.cumsum(0) - widths)[:, None] + (steps * widths[:, None]).long()
    return order[torch.searchsorted(shares[order].cumsum(0), marks, right=True).clamp_(max=len(order) - 1)]


def _best_cut(sums: Tensor, second: Tensor) -> Tensor:
    """The threshold that puts the most of each row on its preferred side, half-way between two sums."""
    sums, order = sums.sort(1)
    right = (1 - 2 * second.gather(1, order).long()).cumsum(1)[:, :-1]
    cut = right.masked_fill_(sums.diff() <= 0, -(2**40)).argmax(1, keepdim=True)
    return (sums.gather(1, cut) + sums.gather(1, cut + 1))[:, 0] / 2
