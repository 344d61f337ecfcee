"""The rules for a model's numbers, whether they come from a file or from Python."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from mempi_torch.runtime.errors import MempiError

TOLERANCE = 0.01
_WORTH_A_WARNING = 1e-5
_ROUNDING = 1e-12  # rows this close stay as they are, so that a saved model comes back bit for bit

RowName = Callable[[int], str]  # the place and the name of a row, from its number

# A model is copied for each horizon and device, and a large one is slow to read through.
_sound = WeakIdKeyDictionary()


class RowSums:
    """Refuses rows that are far from summing to 1, and keeps count of those that are a little off."""

    def __init__(self) -> None:
        self._count = 0
        self._worst = _WORTH_A_WARNING
        self._name_worst: Callable[[], str] = str

    def divisors(self, sums: np.ndarray, name: RowName, first_row: int = 0) -> np.ndarray:
        """What to divide each row by."""
        errors = np.abs(sums - 1)
        if (refused := np.flatnonzero(errors > TOLERANCE + _ROUNDING)).size:
            raise MempiError(
                f"{name(first_row + int(refused[0]))} sums to {_sum_text(sums[refused[0]])}, "
                f"but a row must sum to 1 (within {TOLERANCE})"
            )
        self._count += int(np.count_nonzero(errors > _WORTH_A_WARNING + _ROUNDING))
        if errors[row := int(errors.argmax())] > self._worst:
            self._worst, total = errors[row], sums[row]
            # Finding a row's line means another pass over the file, so only the final worst row is named.
            self._name_worst = lambda: f"{name(first_row + row)} sums to {_sum_text(total)}"
        return np.where(errors > _ROUNDING, sums, 1.0)

    def normalise(self, rows: np.ndarray, name: RowName, first_row: int = 0) -> None:
        """Rescale `rows` in place along the last axis."""
        with np.errstate(over="ignore"):
            sums = rows.sum(-1, keepdims=True)
        rows /= self.divisors(sums.ravel(), name, first_row).reshape(sums.shape)

    def notes(self) -> list[str]:
        if self._count == 0:
            return []
        others = f", the worst of {self._count:,} such rows" if self._count > 1 else ""
        return [f"{self._name_worst()}{others}; renormalised to 1"]


def by_index(name: str, shape: Sequence[int]) -> RowName:
    """Names the rows of an array as `name[i, j]`. shape: without the last axis."""
    return lambda row: f"{name}{[int(k) for k in np.unravel_index(row, shape)] or ''}"


def _sum_text(total: float) -> str:
    return f"{total:.2f}" if total < 1e6 and abs(total - round(total, 2)) < 1e-9 else f"{total:.7g}"


def trust(tensor: Tensor) -> Tensor:
    """Mark a copy of a tensor that was checked."""
    _sound[tensor] = True
    return tensor


def is_trusted(tensor: Tensor) -> bool:
    return tensor in _sound or tensor.is_meta


def require_finite(tensor: Tensor, name: str, probabilities: bool = False) -> None:
    """Refuse NaN, infinity and negative probabilities, naming the first one's index."""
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
    sums, checked = tensor.detach().sum(-1).to_dense(), RowSums()
    leaks = may_leak and float(sums.min()) < 1 - TOLERANCE - _ROUNDING
    totals = (sums.clamp(min=1) if leaks else sums).cpu().double().numpy()
    checked.divisors(totals.ravel(), by_index(name, sums.shape))
    if leaks:
        return tensor
    for note in checked.notes():
        warnings.warn(note, stacklevel=4)
        tensor = tensor * sums.reciprocal().unsqueeze(-1)
    return trust(tensor)


def row_starts(sorted_rows: Tensor, rows: int) -> Tensor:
    """[rows + 1]: where each row begins among entries sorted by row, and where the last ends."""
    sizes = sorted_rows.new_zeros(rows + 1).index_add_(0, sorted_rows + 1, torch.ones_like(sorted_rows))
    return sizes.cumsum(0)
