import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import Sensor
from mempi_torch.policy.declarations.binning import Grid

any_edges = st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), max_size=20, unique=True)
spread_edges = st.builds(
    lambda steps, scale, shift: list({float(np.float32(step * scale + shift)) for step in steps}),
    st.lists(st.integers(-300, 300), max_size=70),
    st.floats(1e-6, 1e6),
    st.floats(-1e3, 1e3),
)


@pytest.mark.parametrize("shape", [(-1,), (2, -1)], ids=["vector", "matrix"])
@settings(max_examples=60)
@given(st.lists((any_edges | spread_edges).map(sorted), min_size=1, max_size=3))
def test_every_kernel_counts_the_edges_at_or_below_a_reading(shape, all_edges):
    random, expected, signals = np.random.default_rng(0), 0, []
    for edges in map(np.float32, all_edges):
        with np.errstate(over="ignore"):
            near = [
                edges,
                np.nextafter(edges, np.inf),
                np.nextafter(edges, -np.inf),
                edges[1:] / 2 + edges[:-1] / 2,
            ]
        readings = random.choice(np.concatenate([*near, np.float32([-np.inf, 0, 3e38, np.inf])]), 2000)
        expected = expected * (len(edges) + 1) + (edges <= readings[:, None]).sum(1)
        signals.append(torch.from_numpy(readings).view(shape))
    grid = Grid([Sensor(f"s{k}", edges) for k, edges in enumerate(all_edges)], torch.device("cpu"))
    assert grid.index(signals).view(-1).tolist() == expected.tolist()
    faulty = grid.index([torch.full_like(signal, torch.nan) for signal in signals])
    assert 0 <= faulty.min() <= faulty.max() < grid.size
