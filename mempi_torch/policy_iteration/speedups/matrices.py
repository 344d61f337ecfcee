"""The matrix products that a sweep spends its time in, each with the kernel that suits it."""

import warnings
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from mempi_torch.models.rows import row_starts

_SMALL = 2**13  # entries; below this a dense product costs less than a sparse one's overhead
_DENSE_SHARE = 0.2


class Matrix(Protocol):
    """Anything that multiplies a [columns, k] tensor: a dense tensor, or one of the classes here."""

    def __matmul__(self, right: Tensor, /) -> Tensor: ...


def entries_of_rows(starts: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Every entry of the `wanted` rows: (its row's position in `wanted`, its own position)."""
    first = starts[wanted]
    sizes = starts[wanted + 1] - first
    owner = torch.repeat_interleave(sizes)
    return owner, torch.arange(len(owner), device=starts.device) + (first - sizes.cumsum(0) + sizes)[owner]


def matrix_from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Matrix:
    """The matrix with these entries, repeats added, stored densely or sparsely as is faster."""
    keys = rows * shape[1] + columns
    size = shape[0] * shape[1]
    if size <= _SMALL or len(values) > _DENSE_SHARE * size:
        return values.new_zeros(size).index_add_(0, keys, values).view(shape)
    keys, slot = keys.unique(return_inverse=True)
    values = values.new_zeros(len(keys)).index_add_(0, slot, values)
    rows = keys // shape[1]
    kind = CompressedRows if values.device.type in ("cpu", "cuda") else ScatteredEntries
    return kind(rows, keys - rows * shape[1], values, shape)


def product_cost(matrix: Matrix) -> float:
    """Multiplications for one right-hand side, a dense one counting as a fraction of a sparse one."""
    return _DENSE_SHARE * matrix.numel() if isinstance(matrix, Tensor) else getattr(matrix, "cost", 0.0)


def sparse_from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """A COO tensor, repeats added."""
    indices = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(indices, values, tuple(shape), check_invariants=False).coalesce()


def sparse_product(left: Tensor, right: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse ")
        return torch.sparse.mm(left, right).coalesce()


def as_sparse(matrix: Matrix) -> Tensor:
    """As a COO tensor, whatever its kernel."""
    if isinstance(matrix, Product):
        return sparse_product(as_sparse(matrix.left), as_sparse(matrix.right))
    stored = matrix.matrix if isinstance(matrix, CompressedRows) else matrix
    assert isinstance(stored, Tensor)
    return stored.to_sparse_coo().coalesce()


class CompressedRows:
    """CSR, from entries sorted by row."""

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self.cost = float(len(values))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse ")
            # With int64 indices, MKL would convert them again in every product.
            self.matrix = torch.sparse_csr_tensor(
                row_starts(rows, shape[0]).int(), columns.int(), values, shape, check_invariants=False
            )

    def __matmul__(self, right: Tensor) -> Tensor:
        if right.shape[1] == 1:
            return torch.mv(self.matrix, right.view(-1)).unsqueeze(1)
        return self.matrix @ right

    def added_to(self, offsets: Tensor, vector: Tensor) -> Tensor:
        """offsets + self @ vector, in one call."""
        return torch.addmv(offsets, self.matrix, vector)


class ScatteredEntries:
    """For devices without CSR, such as MPS."""

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self.cost = 3.0 * len(values)
        self._rows, self._columns, self._values, self._height = rows, columns, values[:, None], shape[0]

    def __matmul__(self, right: Tensor) -> Tensor:
        terms = self._values * right.index_select(0, self._columns)
        return right.new_zeros(self._height, right.shape[1]).index_add_(0, self._rows, terms)


class Product:
    """left @ right, never multiplied out."""

    def __init__(self, left: Matrix, right: Matrix) -> None:
        self.cost = product_cost(left) + product_cost(right)
        self.left, self.right = left, right

    def __matmul__(self, right: Tensor) -> Tensor:
        return self.left @ (self.right @ right)
