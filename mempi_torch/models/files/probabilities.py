"""Rows that must sum to 1."""

from collections.abc import Callable

import numpy as np

from mempi_torch.models.rows import TOLERANCE as TOLERANCE
from mempi_torch.models.rows import WORTH_A_WARNING, sum_text
from mempi_torch.runtime.errors import MempiError

_ROUNDING = 1e-12  # rows this close stay as they are, so that a saved model comes back bit for bit

RowName = Callable[[int], str]


class RowSums:
    """Refuses rows that are far from summing to 1, and keeps count of those that are a little off."""

    def __init__(self) -> None:
        self._count = 0
        self._worst = WORTH_A_WARNING
        self._name_worst: Callable[[], str] = str

    def divisors(self, sums: np.ndarray, name: RowName, first_row: int = 0) -> np.ndarray:
        """What to divide each row by. `name` gives the place and the name of a row, from its number."""
        errors = np.abs(sums - 1)
        if (refused := np.flatnonzero(errors > TOLERANCE + _ROUNDING)).size:
            raise MempiError(
                f"{name(first_row + int(refused[0]))} sums to {sum_text(sums[refused[0]])}, "
                f"but a row must sum to 1 (within {TOLERANCE})"
            )
        self._count += int(np.count_nonzero(errors > WORTH_A_WARNING + _ROUNDING))
        if errors[row := int(errors.argmax())] > self._worst:
            self._worst, total = errors[row], sums[row]
            # Finding a row's line means another pass over the file, so only the final worst row is named.
            self._name_worst = lambda: f"{name(first_row + row)} sums to {sum_text(total)}"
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


def require_numbers(values: np.ndarray, name: str, probabilities: bool) -> None:
    """Refuse NaN, infinity and negative probabilities, naming the first one's index."""
    valid = np.isfinite(values)
    if probabilities:
        valid &= values >= 0
    if not valid.all():
        index = np.unravel_index(valid.argmin(), values.shape)
        rule = "a probability must be from 0 to 1" if probabilities else "it must be a finite number"
        raise MempiError(f"{name}{[int(k) for k in index]} is {values[index]}, but {rule}")
