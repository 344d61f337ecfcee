"""A fixed array, on whichever device the episodes are."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


class Constant:
    def __init__(self, values: ArrayLike) -> None:
        self.values = np.array(values)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """On the device of `other`, and with its dtype unless these are indices."""
        key = (other.device, other.dtype)
        if key not in self._copies:
            dtype = other.dtype if self.values.dtype.kind == "f" else None
            self._copies[key] = torch.tensor(self.values, dtype=dtype, device=other.device)
        return self._copies[key]


def shortest(difference: Tensor, periods: Constant) -> Tensor:
    """difference: [B, K], less whole periods. A period of 0 marks a column that is no angle."""
    if not periods.values.any():
        return difference
    period = periods.like(difference)
    return difference - (difference / period).round().nan_to_num(0, 0, 0) * period
