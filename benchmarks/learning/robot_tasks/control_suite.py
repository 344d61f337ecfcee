"""Four tasks of DeepMind's control suite, written on its own model files. Only joint positions are read.

The rewards follow its paper (Tassa et al., 2018). The pendulum's and the reacher's are sparse, so
training adds a slope towards them.
"""

from importlib.util import find_spec
from math import cos, pi, radians
from pathlib import Path

import mujoco

from mempi_torch.robots import MujocoSimulator

MODELS = Path(find_spec("dm_control").origin).parent / "suite"


class CartPole(MujocoSimulator):
    horizon = 1000

    def __init__(self, **settings):
        settings |= {"path": MODELS / "cartpole.xml", "time_step": 0.01}
        super().__init__(**settings | {"start": {"hinge_1": [pi - 0.03, pi + 0.03], "slider": [-0.03, 0.03]}})

    def reward(self, robot, commands):
        cart, pole = robot.joint("slider"), robot.joint("hinge_1")
        centred, slow = ((1 + 0.1 ** error.square()) / 2 for error in (cart.position / 2, pole.speed / 5))
        return (1 + pole.position.cos()) / 2 * centred * slow * (1 - commands[:, 0].square() / 5)


class Pendulum(MujocoSimulator):
    horizon = 1000

    def __init__(self, **settings):
        super().__init__(**settings | {"path": MODELS / "pendulum.xml", "start": {"hinge": [-pi, pi]}})

    def reward(self, robot, commands):
        height = robot.joint("hinge").position.cos()
        return 0.5 * (height > cos(radians(8))) + (1 + height) / 4


class Cup(MujocoSimulator):
    horizon = 300

    def __init__(self, **settings):
        start = {"ball_x": [-0.2, 0.2], "ball_z": [0.2, 0.5], "cup_x": 0, "cup_z": 0}
        super().__init__(**settings | {"path": MODELS / "ball_in_cup.xml", "start": start})

    def reward(self, robot, commands):
        apart = robot.site("target").position - robot.body("ball").position
        return (apart[:, [0, 2]].abs() < 0.025).all(1).float()


class Reacher(MujocoSimulator):
    """The target rides on two slides, so that it is a part of the state and has encoders."""

    horizon = 200

    def __init__(self, **settings):
        start = {"shoulder": [-pi, pi], "wrist": [-2.79, 2.79], "x": [-0.2, 0.2], "y": [-0.2, 0.2]}
        super().__init__(**settings | {"path": MODELS / "reacher.xml", "start": start})

    def edit(self, spec):
        spec.delete(spec.geom("target"))
        target = spec.worldbody.add_body(name="target", pos=[0, 0, 0.01])
        target.add_geom(size=[0.015, 0, 0])
        for name, axis in (("x", [1, 0, 0]), ("y", [0, 1, 0])):
            slide = target.add_joint(
                name=name, type=mujoco.mjtJoint.mjJNT_SLIDE, axis=axis, range=[-0.2, 0.2]
            )
            slide.damping[0] = 1e6

    def reward(self, robot, commands):
        distance = (robot.body("target").position - robot.body("finger").position).norm(dim=1)
        return 0.5 * (distance < 0.025) + 0.5 / (1 + distance / 0.05)
