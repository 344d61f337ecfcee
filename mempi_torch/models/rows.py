"""Holding a model made in Python to the rules of a model file."""

import warnings

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from mempi_torch.runtime.errors import MempiError

TOLERANCE = 0.01
WORTH_A_WARNING = 1e-5

# A model is copied for each horizon and device, and a large one is slow to read through.
_sound = WeakIdKeyDictionary()


def sum_text(total: float) -> str:
    return f"{total:.2f}" if total < 1e6 and abs(total - round(total, 2)) < 1e-9 else f"{total:.7g}"


def trust(tensor: Tensor) -> Tensor:
    """Mark a copy of a tensor that was checked."""
    _sound[tensor] = True
    return tensor


def is_trusted(tensor: Tensor) -> bool:
    return tensor in _sound or tensor.is_meta


def require_finite(tensor: Tensor, name: str, probabilities: bool = False) -> None:
    if is_trusted(tensor):
        return
    entries = tensor.coalesce() if tensor.is_sparse else tensor
    values = (entries.values() if tensor.is_sparse else entries).detach()
    low, high = map(float, torch.aminmax(values)) if values.numel() else (0.0, 0.0)
    if low > -torch.inf and high < torch.inf and not (probabilities and low < 0):
        return
    first = (~values.isfinite() | ((values < 0) & probabilities)).nonzero()[0].tolist()
    index = entries.indices()[:, first[0]].tolist() if tensor.is_sparse else first
    rule = "a probability must be from 0 to 1" if probabilities else "it must be a finite number"
    raise MempiError(f"{name}{index} is {float(values[tuple(first)])}, but {rule}")


def checked_rows(tensor: Tensor, name: str, may_leak: bool = False) -> Tensor:
    """`tensor`, with rows that are a little off renormalised. may_leak: let rows well below 1 pass."""
    if is_trusted(tensor):
        return tensor
    require_finite(tensor, name, probabilities=True)
    sums = tensor.detach().sum(-1).to_dense()
    errors = (sums - 1).abs()
    if float(errors.max()) <= WORTH_A_WARNING:
        return trust(tensor)
    limit = TOLERANCE + 1e-12
    refused = sums - 1 > limit if may_leak else errors > limit
    index = (refused if bool(refused.any()) else errors == errors.max()).nonzero()[0].tolist()
    row = f"{name}{index or ''} sums to {sum_text(float(sums[tuple(index)]))}"
    if bool(refused.any()):
        raise MempiError(f"{row}, but a row must sum to 1 (within {TOLERANCE})")
    if float(errors.max()) > limit:
        return tensor
    warnings.warn(f"{row}; renormalised to 1", stacklevel=4)
    return trust(tensor * sums.reciprocal().unsqueeze(-1))


def row_starts(sorted_rows: Tensor, rows: int) -> Tensor:
    """[rows + 1]: where each row begins among entries sorted by row, and where the last ends."""
    sizes = sorted_rows.new_zeros(rows + 1).index_add_(0, sorted_rows + 1, torch.ones_like(sorted_rows))
    return sizes.cumsum(0)
