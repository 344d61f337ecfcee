"""Balancing a pole on a cart. The default parameters are those of Gymnasium's CartPole-v1."""

from collections.abc import Sequence
from math import cos, radians, sin

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Shape, Simulator, Step
from simulators.arguments import not_negative, positive


class CartPole(Simulator, autograd=False):
    """Each step, until the cart leaves the track or the pole passes `max_angle`, earns 1.

    A push changes the cart's velocity and the pole's at once, and binning both would blur the little that
    is left when they cancel. So the binned state holds the *drift* in place of the cart's velocity: the
    velocity of the pole's centre of percussion, which a push does not change.

    half_length: from the hinge to the pole's centre of mass, in m.
    friction: on the cart, in N s/m. hinge_friction: in N m s/rad.
    start_spread: each reading starts uniformly within this of 0.
    """

    horizon = 500
    time_step: float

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
        self.g = float(g)
        self.cart_mass = positive("cart_mass", cart_mass)
        self.pole_mass = positive("pole_mass", pole_mass)
        self.half_length = positive("half_length", half_length)
        self.friction = not_negative("friction", friction)
        self.hinge_friction = not_negative("hinge_friction", hinge_friction)
        self.time_step = positive("time_step", time_step)
        self.max_position = not_negative("max_position", max_position)
        self.max_angle = not_negative("max_angle", max_angle)
        self.start_spread = not_negative("start_spread", start_spread)
        self.actuators = [Actuator("force", forces, "N", safe=0.0)]
        self.sensors = [
            Sensor.mirrored("position", [0.8], "m"),
            Sensor.mirrored("velocity", [0, 0.5], "m/s"),
            Sensor.mirrored("angle", [0, 0.04], "rad"),
            Sensor.mirrored("angular_velocity", [0, 0.3], "rad/s"),
        ]
        self.state_bins = [
            Sensor.mirrored("position", [0.8, 1.6], "m"),
            Sensor.mirrored("drift", [0, 0.2, 0.5, 1], "m/s"),
            Sensor.mirrored("angle", [0, 0.02, 0.04, 0.07, 0.12], "rad"),
            Sensor.mirrored("angular_velocity", [0, 0.15, 0.3, 0.6, 1.1], "rad/s"),
        ]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        draws = torch.rand(4, episodes, generator=generator, device=generator.device)
        readings = (draws * 2 - 1) * self.start_spread
        return Step(self._state(*readings), readings.T)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        position, _, angle, spin, velocity = state.unbind(1)
        sine, cosine = angle.sin(), angle.cos()
        mass, moment = self.cart_mass + self.pole_mass, self.pole_mass * self.half_length
        push = (commands[:, 0] - velocity * self.friction + spin * spin * sine * moment) / mass
        turning = sine * self.g - cosine * push - spin * (self.hinge_friction / moment)
        turning = turning / (4 / 3 * self.half_length - cosine * cosine * (moment / mass))
        rates = torch.stack([velocity, push - turning * cosine * (moment / mass), spin, turning])
        readings = (rates * self.time_step).add_(torch.stack([position, velocity, angle, spin]))
        position, velocity, angle, spin = readings.unbind()
        fallen = (position.abs() > self.max_position) | (angle.abs() > self.max_angle)
        return Step(self._state(position, velocity, angle, spin), readings.T, torch.ones_like(angle), fallen)

    def _state(self, position: Tensor, velocity: Tensor, angle: Tensor, spin: Tensor) -> Tensor:
        drift = velocity + spin * (4 / 3 * self.half_length)
        return torch.stack([position, drift, angle, spin, velocity]).T

    def draw(self, states: Tensor) -> list[list[Shape]]:
        track = Shape([(-2.4, -0.12), (2.4, -0.12)], 0.02, "#999999")
        return [
            [
                track,
                Shape([(x - 0.15, 0), (x + 0.15, 0)], 0.2, "#30638e"),
                Shape([(x, 0), (x + sin(angle), cos(angle))], 0.06, "#d1495b"),
            ]
            for x, angle in states[:, [0, 2]].tolist()
        ]
