"""The paper's improvement step on a table of bins, exact or estimated. `Sweep.improve` applies it."""

import torch
from torch import Tensor


def greedy(values: Tensor, current: Tensor, tolerance: float) -> Tensor:
    """argmaxₐ Q̄(o, a), keeping the current action unless another is better by more than rounding.

    values: Q̄(o, a) = Σₛ α(s|o) Q(s, a), from `Stage.observation_values`. current: the rule so far.
    """
    best, choice = values.max(1)
    if current.ndim == 3:
        return choice
    held = values.gather(1, current.unsqueeze(1)).squeeze(1)
    return torch.where(torch.sub(best, best.abs(), alpha=tolerance) > held, choice, current)
