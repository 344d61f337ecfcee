"""The paper's improvement step, π(o) = argmaxₐ Σₛ α̂(s|o) Q̂(s, a), on cells that can move too.

The states are drawn from α̂, so a sum over those in a cell is equation (11). In a stationary table a change
acts at every stage at once, and the full step often overshoots. So each function here only proposes tables,
from short steps to long ones, and the learner keeps one that scores better.
"""

from math import ceil

import torch

from mempi_torch.learned_cells.action_values import cell_values
from mempi_torch.learned_cells.splits import near_boundaries
from mempi_torch.learned_cells.tree_builder import TreeBuilder
from mempi_torch.learned_cells.trees import Trees

_CONFIDENCE = 2.0  # standard errors by which a command must lead
_DEEPEST = 12


def other_tables(builder: TreeBuilder, budget: int, turn: int, few: bool) -> list[Trees]:
    """The proposals that change commands or cells, and that differ from the table. `turn` varies them.

    Q̂ is often nearly linear in a command, so its argmax leaps to an extreme. The argmax over the neighbouring
    commands is therefore tried too. few: each table costs much to score.
    """
    near, odd = _with_neighbours_only(builder), turn % 2
    made, distinct = [with_best_commands(builder, 1 / 8 if odd else 1)], [builder.trees]
    if not few:
        made += [
            with_best_commands(near, 1 / 2 if odd else 1 / 8),
            with_added_splits(near, budget),
            with_fewer_splits(builder, 1 / 6),
        ]
    for new in made:
        if not any(all(map(torch.equal, new, known)) for known in distinct):
            distinct.append(new)
    return distinct[1:]


def _with_neighbours_only(builder: TreeBuilder) -> TreeBuilder:
    commands = torch.arange(builder.gains.shape[1], device=builder.gains.device)
    far = (commands - builder.entries[builder.found, None]).abs() > 1
    return builder.with_gains(torch.where(far, -builder.gains.abs(), builder.gains))


def with_best_commands(builder: TreeBuilder, share: float) -> Trees:
    """Each cell takes argmaxₐ Q̄(o, a). With a `share` below 1, only so many of those that surely gain do."""
    trees, cells, gains = builder.trees, builder.found, builder.gains
    errors = cell_values(cells, gains.square(), len(trees.entries)).sqrt()
    leads, best = (cell_values(cells, gains, len(trees.entries)) - _CONFIDENCE * errors * (share < 1)).max(1)
    changing = leads.argsort(descending=True, stable=True)[: ceil(share * int((leads > 0).sum()))]
    return trees._replace(entries=trees.entries.index_put((changing,), best[changing]))


def with_moved_splits(builder: TreeBuilder, lengths: list[float]) -> list[Trees]:
    """Each split moves towards the plane on which Q̂ values its two sides alike, by each of `lengths`.

    A length of 1 is a move by the typical distance of the nearby states.
    """
    trees, (splits, points, preferences) = builder.trees, builder.crossings()
    if not len(splits):
        return []
    splits, owners = splits.unique(return_inverse=True)
    planes, moves = near_boundaries(trees.planes[splits], points, owners, preferences).ascent()
    return [trees._replace(planes=trees.planes.index_put((splits,), planes + k * moves)) for k in lengths]


def with_added_splits(builder: TreeBuilder, budget: int) -> Trees:
    """The cells in which the best command differs most from state to state are split.

    The present command has a head start of a typical lead, or noise in Q̂ would split every cell.
    """
    bolder = builder.with_gains(builder.gains - (builder.gains != 0) * builder.gains.abs().mean() / 2)
    if bolder.cells >= budget:
        bolder.thin(budget - 1)
    bolder.grow(min(budget, bolder.cells + ceil(bolder.cells / 8)), _DEEPEST, 0.0)
    return bolder.trees


def with_fewer_splits(builder: TreeBuilder, share: float) -> Trees:
    """Without the `share` of the splits that make the least difference to Q̂."""
    fewer = builder.with_gains(builder.gains)
    fewer.thin(fewer.cells - ceil(share * (fewer.cells - fewer.trees.actuators)))
    return fewer.trees
