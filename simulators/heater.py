"""A heated block that must follow a setpoint. The parameters are plausible, and describe no real build."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Shape, Simulator, Step
from simulators.arguments import not_negative, positive, up_to, whole

NOISE = 0.05  # K, of the thermometer before it rounds
SETPOINTS = (30.0, 55.0)  # °C


class Heater(Simulator, autograd=False):
    """Power reaches the element after a dead time, and the block through the element's lag.

    A draught, drawn for each episode and never sensed, changes how fast the block loses heat. The setpoint
    jumps at random. A step earns 1 on the setpoint, and half of that 1 K away.
    The state is the block's temperature, the element's share of full power, the draught, the setpoint, and
    the commands that are on their way, the oldest first.
    """

    horizon = 400
    time_step: float

    def __init__(
        self,
        ambient: float = 20.0,
        full_rise: float = 80.0,
        block_lag: float = 60.0,
        element_lag: float = 8.0,
        dead_time: int = 4,
        draught: float = 0.4,
        setpoint_time: float = 150.0,
        resolution: float = 0.25,
        noise: float = 1.0,
        powers: Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
        time_step: float = 1.0,
    ) -> None:
        self.ambient = not_negative("ambient", ambient)
        self.full_rise = positive("full_rise", full_rise)
        self.block_lag = positive("block_lag", block_lag)
        self.element_lag = not_negative("element_lag", element_lag)
        self.dead_time = whole("dead_time", dead_time, 64)
        self.draught = up_to("draught", draught, 0.99)
        self.setpoint_time = positive("setpoint_time", setpoint_time)
        self.resolution = positive("resolution", resolution)
        self.noise = not_negative("noise", noise)
        self.time_step = positive("time_step", time_step)
        self.sensors = [Sensor.learned("temperature", "degC"), Sensor.learned("setpoint", "degC")]
        self.actuators = [Actuator("power", powers)]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        """Switched off, and anywhere from cold to still warm."""
        warmth, wind, wish = torch.rand(3, episodes, generator=generator, device=generator.device)
        temperature, off = self.ambient + warmth * (SETPOINTS[1] - self.ambient), torch.zeros_like(wind)
        draught = 1 + (2 * wind - 1) * self.draught
        state = torch.stack([temperature, off, draught, _setpoint(wish), *[off] * self.dead_time])
        return Step(state.T, self._sense(state, generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        (temperature, element, draught, setpoint), dt = state.T[:4], self.time_step
        queue = torch.cat([state.T[4:], commands.T])
        element = element + (queue[0] - element) * (dt / (dt + self.element_lag))
        settled = self.ambient + element * self.full_rise / draught
        temperature = settled + (temperature - settled) * (draught * (-dt / self.block_lag)).exp()
        reward = 1 / (1 + (temperature - setpoint).square())
        jump, wish = torch.rand(2, len(state), generator=generator, device=generator.device)
        setpoint = torch.where(jump < dt / self.setpoint_time, _setpoint(wish), setpoint)
        state = torch.cat([torch.stack([temperature, element, draught, setpoint]), queue[1:]])
        return Step(state.T, self._sense(state, generator), reward)

    def _sense(self, state: Tensor, generator: torch.Generator) -> Tensor:
        error = torch.randn(state.shape[1], generator=generator, device=generator.device) * NOISE * self.noise
        return torch.stack([((state[0] + error) / self.resolution).round() * self.resolution, state[3]]).T

    def draw(self, states: Tensor) -> list[list[Shape]]:
        """A thermometer with a mark at the setpoint, and the element's power beside it."""
        return [
            [
                Shape([(0, 15), (0, 65)], 4, "#dddddd"),
                Shape([(0, 15), (0, temperature)], 3, "#d1495b"),
                Shape([(-6, setpoint), (6, setpoint)], 0.6, "#00798c"),
                Shape([(15, 15), (15, 15 + 50 * element)], 3, "#30638e"),
            ]
            for temperature, element, _, setpoint in states[:, :4].tolist()
        ]


def _setpoint(share: Tensor) -> Tensor:
    return SETPOINTS[0] + share * (SETPOINTS[1] - SETPOINTS[0])
