"""The path that a GPU takes, on a pretended one. Plain MuJoCo stands in for Warp's kernels."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from mempi_torch import MempiError
from mempi_torch.envs.robots import physics
from mempi_torch.envs.robots.engine import BatchEngine
from tests.envs.robots.files import ARM, BALANCER, WHEELS, mjcf
from tests.test_devices import pretend  # noqa: F401

pytestmark = pytest.mark.parametrize("pretend", ["cuda"], indirect=True)
SETTINGS = {
    "goal": {"torso.tilt": 0},
    "sensors": {"gyro": {"gyro": "imu", "noise": 0.01}, "left": {"counts": 100}},
    "physics_step": 0.005,
    "engine": "mujoco",
}


class WithoutMasks(TorchFunctionMode):
    """Indexing by a mask waits for the device too, as the result's shape depends on the mask's values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("__getitem__", "__setitem__"):
            assert not any(getattr(one, "dtype", None) == torch.bool for one in tree_leaves(args[1]))
        return function(*args, **kwargs or {})


@pytest.fixture
def gpu(pretend, monkeypatch):  # noqa: F811
    class OnDevice(BatchEngine):
        on_host = False

        def set_values(self, values):
            super().set_values(values.to("cpu"))

        def run(self, motion, controls, substeps, fields):
            after, outputs = super().run(motion.to("cpu"), controls.to("cpu"), substeps, fields)
            return after.to(motion.device), {name: one.to(motion.device) for name, one in outputs.items()}

    monkeypatch.setattr(physics, "BatchEngine", OnDevice)
    return pretend


def test_a_rollout_never_waits_for_the_device(load, gpu):
    robot, generator = load(BALANCER, **WHEELS, **SETTINGS), torch.Generator(gpu.device)
    commands = torch.ones(3, 2, device=gpu.device)
    with WithoutMasks():
        robot.set_parameters({"torso.mass": 1 + torch.rand(3, device=gpu.device, generator=generator)})
        for begin in (robot.reset, robot.exploring_starts):
            step = robot.step(begin(3, generator).state, commands, 0, generator)
    assert gpu.syncs == 0 and {part.device for part in step} == {gpu.device}


def test_nor_do_starts_that_fill_in_servos_and_close_loops(load, gpu):
    tied = ARM.replace("<sensor>", '<equality><joint joint1="elbow" joint2="shoulder"/></equality><sensor>')
    robot = load(tied, engine="mujoco")
    with WithoutMasks():
        start = robot.exploring_starts(3, torch.Generator(gpu.device))
    assert gpu.syncs == 0 and start.state.device == gpu.device


def test_divergence_and_impossible_parameters_are_still_reported(load, gpu):
    text = mjcf('<body name="ball"><joint name="hinge" stiffness="1e8"/><geom size="0.1"/></body>')
    robot = load(text, motors={"hinge": 1}, goal={"hinge": 0}, engine="mujoco")
    state = torch.tensor([[1.0, 0], [0, 0]], device=gpu.device)
    with pytest.warns(UserWarning, match="diverged"):
        step = robot.step(state, state[:, 1:], 0, torch.Generator(gpu.device))
    assert step.terminated.tolist() == [True, False] and torch.equal(step.state, state)
    with pytest.raises(MempiError, match="cannot be -1"):
        robot.set_parameters({"ball.mass": -state[:, 0]})
