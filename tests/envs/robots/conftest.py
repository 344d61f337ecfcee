import pytest
import torch


@pytest.fixture
def load(tmp_path):
    """The simulator of a file with this text."""
    from mempi_torch.robots import MujocoSimulator

    def build(text, kind=MujocoSimulator, name="robot.xml", **settings):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return kind(path, **settings)

    return build


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)
