"""The paper's improvement, π(o) = argmaxₐ Σₛ α̂(s|o) Q̂(s, a), in learned cells."""

from collections.abc import Iterator
from math import ceil

import torch

from mempi_torch.cells.action_values import ActionValues
from mempi_torch.cells.draft import Draft
from mempi_torch.cells.growth import cell_values
from mempi_torch.cells.guide import Pool
from mempi_torch.cells.samples import Samples
from mempi_torch.cells.scaling import Scaling

_CHUNK = 8192  # samples held at once, with a number for each split


def improvements(
    draft: Draft, samples: Samples, values: ActionValues, scaling: Scaling, pool: Pool
) -> Iterator[Draft]:
    """The step in every cell, and then only in the quarter and the sixteenth of them that gain most."""
    features, segment = draft.planes.shape[1] - 1, samples.segment
    parts = pool([part[segment.valid] for part in (segment.inputs, samples.greedy, samples.weights)])
    find, sums = draft.finder(scaling.first(features)).choose, []
    for inputs, greedy, weights in zip(*(part.split(_CHUNK) for part in parts), strict=True):
        gains = values.advantages(scaling.standard(inputs), greedy) * weights[:, None, None]
        sums.append(
            cell_values(find(inputs[:, :features]).flatten(), gains.flatten(0, 1), len(draft.entries))
        )
    leads, entries = torch.stack(sums).sum(0).max(1)
    changing = leads.argsort(descending=True, stable=True)[: int((leads > 0).sum())]
    for size in sorted({ceil(len(changing) / part) for part in (1, 4, 16)} - {0}, reverse=True):
        yield draft._replace(entries=draft.entries.index_put((changing[:size],), entries[changing[:size]]))
