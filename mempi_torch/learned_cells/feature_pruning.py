"""Leaving out of a table the features that it can do without."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mempi_torch.learned_cells.splits import near_boundaries
from mempi_torch.learned_cells.tree_builder import TreeBuilder
from mempi_torch.learned_cells.trees import Trees


def without_features(
    trees: Trees,
    points: Tensor,
    gains: Tensor,
    optional: Tensor,
    counts: list[int],
    generator: torch.Generator,
) -> Iterator[Trees]:
    """`trees` with only each of the falling `counts` of the features that `optional`, [F] bool, marks.

    As in Optimal Brain Surgeon, the feature goes first whose loss moves the splits least, once the other
    weights have made up for it as well as they can. The splits are then refitted to `gains`.
    """
    splits, crossing, preferences = TreeBuilder(trees, points, gains, generator).crossings()
    if not len(splits):
        return
    splits, owners = splits.unique(return_inverse=True)
    weights, left = trees.planes[splits].cpu().double(), (optional & trees.weighed).cpu()
    moments = near_boundaries(trees.planes[splits], crossing, owners, preferences).moments.cpu().double()
    inverses, stakes = moments.inverse(), torch.zeros_like(weights[:, 0])
    stakes.index_add_(0, owners.cpu(), preferences.abs().cpu().double())
    stakes /= torch.einsum("si,sij,sj->s", weights, moments, weights).clamp(min=1e-30)
    kept = trees.weighed.cpu() | ~optional.cpu()
    for count in counts:
        while int(left.sum()) > count:
            costs = stakes @ (weights.square() / inverses.diagonal(0, 1, 2).clamp(min=1e-30))
            k = int(costs[:-1].masked_fill(~left, torch.inf).argmin())
            column = inverses[:, :, k] / inverses[:, k, k, None]
            weights, inverses = (
                weights - column * weights[:, k, None],
                inverses - column[..., None] * inverses[:, k, None],
            )
            left[k] = kept[k] = False
        mask = kept.to(points.device)
        planes = trees.planes.index_put((splits,), weights.float().to(points.device))
        planes[:, :-1] *= mask
        builder = TreeBuilder(trees._replace(planes=planes), points * mask, gains, generator)
        builder.refine()
        yield builder.trees
