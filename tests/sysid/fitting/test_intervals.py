import torch

from mempi_torch.sysid.fitting.intervals import intervals_of


def test_of_a_tangle_the_parameter_that_settles_the_others_is_fixed():
    """The log fixes a - b closely, and b - c loosely. With c fixed, a and b would still wander together."""
    slope = torch.block_diag(torch.tensor([[1000.0, -1000, 0], [0, 13, -13]]), 1000 * torch.eye(2))
    slope = slope.double().expand(100, -1, -1) / 10
    found = intervals_of(torch.zeros(slope.shape[:2]).double(), slope, torch.zeros(5, 5).double())
    assert found.fixed in ({0: [1, 2]}, {1: [0, 2]})
    assert found.confounded == [[0, 1, 2]]
    assert found.joint_radius[:2].max() < 0.01 and 0.15 < found.joint_radius[2] < 0.25
