from types import SimpleNamespace

import torch

from mempi_torch.fitting.intervals import intervals_of
from mempi_torch.fitting.model import TIMING


def test_of_a_tangle_the_parameter_that_settles_the_others_is_fixed():
    """The log fixes a - b closely, and b - c loosely. With c fixed, a and b would still wander together."""
    slope = torch.block_diag(torch.tensor([[1000.0, -1000, 0], [0, 13, -13]]), 1000 * torch.eye(-TIMING))
    slope = slope.double().expand(1, 100, -1, -1) / 10
    objective = SimpleNamespace(
        linearised=lambda _: (torch.zeros(slope.shape[:3]).double(), slope),
        blind=torch.zeros(3 - TIMING, 3 - TIMING).double(),
        model=SimpleNamespace(blends=1),
    )
    found = intervals_of(SimpleNamespace(objective=objective, candidate=torch.zeros(3 - TIMING)))
    assert found.tangled == [[0, 1, 2]]
    assert found.joint_reach[:2].max() < 0.01 and 0.15 < found.joint_reach[2] < 0.25
