"""Starting episodes from states that earlier ones reached, which is how a swing-up is found."""

import torch
from torch import Tensor

_DIRECTIONS, _STRIPES = 3, 12  # of the random grid in which rarity is counted


def promising(values: Tensor, inputs: Tensor, count: int, novel: float, generator: torch.Generator) -> Tensor:
    """`count` indices into N visited states. values: [N]. inputs: [C, N], standardised.

    A share `novel` goes to rare states. The rest are spread evenly over the upper half of the values' range,
    however few states lie near its top.
    """
    device = generator.device
    draws = torch.rand(2, count, generator=generator, device=device)
    ranked, order = values.sort()
    wanted = ranked[-1] - draws[0] * (ranked[-1] - ranked[0]) / 2
    valuable = order[torch.searchsorted(ranked, wanted).clamp_(max=len(order) - 1)]

    directions = torch.randn(_DIRECTIONS, len(inputs), generator=generator, device=device)
    along = directions / directions.norm(dim=1, keepdim=True) @ inputs
    stripes = (along * 1.5 + _STRIPES / 2).clamp_(0, _STRIPES - 1).long()
    boxes = (stripes * _STRIPES ** torch.arange(_DIRECTIONS, device=device)[:, None]).sum(0)
    rare = torch.multinomial(1 / boxes.bincount()[boxes], count, replacement=True, generator=generator)
    return torch.where(draws[1] < novel, rare, valuable)
