import pytest
import torch

from mempi_torch.models.rows import row_starts
from mempi_torch.policy_iteration.speedups.matrices import (
    CompressedRows,
    Product,
    ScatteredEntries,
    entries_of_rows,
    matrix_from_entries,
)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("kind", [CompressedRows, ScatteredEntries])
def test_sparse_products_equal_dense_ones(kind, width):
    dense = random(9, 7) * (random(9, 7) > 0.8)
    rows, columns = dense.nonzero().unbind(1)
    sparse, right = kind(rows, columns, dense[rows, columns], (9, 7)), random(7, width)
    torch.testing.assert_close(sparse @ right, dense @ right)
    torch.testing.assert_close(Product(dense.T, sparse) @ right, dense.T @ dense @ right)


@pytest.mark.parametrize(("size", "kind"), [(3, torch.Tensor), (200, CompressedRows)])
def test_repeated_entries_add_up(size, kind):
    rows, columns, values = torch.tensor([2, 0, 2]), torch.tensor([1, 1, 1]), torch.tensor([1.0, 2.0, 4.0])
    matrix = matrix_from_entries(rows, columns, values, (size, size))
    assert isinstance(matrix, kind)
    assert (matrix @ torch.ones(size, 1))[:3, 0].tolist() == [2, 0, 5]


def test_entries_of_chosen_rows():
    starts = row_starts(torch.tensor([0, 0, 2, 2, 2]), 4)
    assert starts.tolist() == [0, 2, 2, 5, 5]
    owners, entries = entries_of_rows(starts, torch.tensor([2, 1, 0]))
    assert (owners.tolist(), entries.tolist()) == ([0, 0, 0, 2, 2], [2, 3, 4, 0, 1])
