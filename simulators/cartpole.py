"""Balancing a pole on a cart. The default parameters are those of Gymnasium's CartPole-v1."""

from collections.abc import Sequence
from math import cos, radians, sin

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Shape, Simulator, Step


class CartPole(Simulator):
    """Each step until the cart leaves the track or the pole passes `max_angle` earns 1.

    half_length: from the hinge to the pole's centre of mass, in m.
    friction: on the cart, in N s/m. hinge_friction: in N m s/rad.
    start_spread: each state variable starts uniformly within this of 0.
    """

    horizon = 500

    def __init__(
        self,
        g: float = 9.8,
        cart_mass: float = 1.0,
        pole_mass: float = 0.1,
        half_length: float = 0.5,
        friction: float = 0.0,
        hinge_friction: float = 0.0,
        forces: Sequence[float] = (-10.0, 10.0),
        time_step: float = 0.02,
        max_position: float = 2.4,
        max_angle: float = radians(12),
        start_spread: float = 0.05,
    ) -> None:
        self.g, self.cart_mass, self.pole_mass = float(g), float(cart_mass), float(pole_mass)
        self.half_length, self.friction, self.hinge_friction = (
            float(half_length),
            float(friction),
            float(hinge_friction),
        )
        self.time_step, self.start_spread = float(time_step), float(start_spread)
        self.max_position, self.max_angle = float(max_position), float(max_angle)
        self.actuators = [Actuator("force", forces, "N", safe=0.0)]
        self.sensors = self._bins([0.3], [0.3], [0, 0.04], [0, 0.2, 0.6])
        self.state_bins = self._bins(
            [0.3, 1.0], [0.3, 0.8], [0, 0.02, 0.04, 0.08, 0.14], [0, 0.2, 0.4, 0.6, 1.2]
        )

    @staticmethod
    def _bins(*edges: Sequence[float]) -> list[Sensor]:
        names = {"position": "m", "velocity": "m/s", "angle": "rad", "angular_velocity": "rad/s"}
        return [
            Sensor.mirrored(name, half, unit) for (name, unit), half in zip(names.items(), edges, strict=True)
        ]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        state = (
            torch.rand(4, episodes, generator=generator, device=generator.device) * 2 - 1
        ) * self.start_spread
        return Step(state.T, state.T)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        _, velocity, angle, spin = state.unbind(1)
        sine, cosine = angle.sin(), angle.cos()
        mass, moment = self.cart_mass + self.pole_mass, self.pole_mass * self.half_length
        push = (commands[:, 0] - velocity * self.friction + spin * spin * sine * moment) / mass
        turning = sine * self.g - cosine * push - spin * (self.hinge_friction / moment)
        turning = turning / (4 / 3 * self.half_length - cosine * cosine * (moment / mass))
        rates = torch.stack([velocity, push - turning * cosine * (moment / mass), spin, turning])
        state = (rates * self.time_step).add_(state.T).T
        fallen = (state[:, 0].abs() > self.max_position) | (state[:, 2].abs() > self.max_angle)
        return Step(state, state, torch.ones_like(angle), fallen)

    def draw(self, states: Tensor) -> list[list[Shape]]:
        track = Shape([(-self.max_position, -0.12), (self.max_position, -0.12)], 0.02, "#999999")
        return [
            [
                track,
                Shape([(x - 0.15, 0), (x + 0.15, 0)], 0.2, "#30638e"),
                Shape([(x, 0), (x + sin(angle), cos(angle))], 0.06, "#d1495b"),
            ]
            for x, _, angle, _ in states.tolist()
        ]
