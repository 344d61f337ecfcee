"""A mixed-integer linear program, assembled block by block and solved by HiGHS."""

from typing import Any

import numpy as np
from scipy import optimize, sparse


class Program:
    """Maximises a linear objective over variables in [0, 1]."""

    def __init__(self) -> None:
        self._gains: list[np.ndarray] = []
        self._binary: list[np.ndarray] = []
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._limits: list[np.ndarray] = []
        self._height = self._width = 0

    def variables(self, count: int, gains: np.ndarray | float = 0.0, binary: bool = False) -> np.ndarray:
        """The indices of `count` new variables, whose coefficients in the objective are `gains`."""
        self._gains.append(np.broadcast_to(gains, count))
        self._binary.append(np.full(count, binary))
        self._width += count
        return np.arange(self._width - count, self._width)

    def constrain(
        self, *terms: tuple[sparse.sparray, np.ndarray], low: float = 0.0, high: float = 0.0
    ) -> None:
        """low ≤ Σ matrix @ variables ≤ high, over the terms (matrix, variables)."""
        for matrix, variables in terms:
            block = matrix.tocoo()
            self._entries.append((block.data, block.row + self._height, variables[block.col]))
        self._limits.append(np.tile([low, high], (block.shape[0], 1)))
        self._height += block.shape[0]

    def solve(self, time_limit: float | None, gap: float) -> Any:
        """SciPy's result, which is that of minimising the objective's negative."""
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)  # older SciPy's HiGHS takes no others
        matrix = sparse.csc_array((values, places), (self._height, self._width))
        return optimize.milp(
            -np.concatenate(self._gains),
            integrality=np.concatenate(self._binary),
            bounds=(0, 1),
            constraints=(matrix, *np.concatenate(self._limits).T),
            options={"mip_rel_gap": gap} | ({} if time_limit is None else {"time_limit": time_limit}),
        )
