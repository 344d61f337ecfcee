"""A simulator with a million discrete states, nearly all of which get visited."""

import torch
from torch import Tensor

from mempi_torch import Actuator, Sensor, Simulator, Step

SIDE = 1000


class Field(Simulator):
    """A walker starts anywhere on a 1000 x 1000 field, and earns what it gets nearer to the middle.

    It makes one step in each stage, so always heading inwards earns almost the horizon.
    """

    horizon = 50
    state_bins = (Sensor.discrete("x", SIDE), Sensor.discrete("y", SIDE))
    sensors = (Sensor.uniform("x", 0, SIDE, 10), Sensor.uniform("y", 0, SIDE, 10))
    actuators = (Actuator.discrete("heading", ["east", "north", "west", "south"]),)

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        place = torch.randint(SIDE, (episodes, 2), generator=generator, device=generator.device).float()
        return Step(place, place)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        turn = commands * (torch.pi / 2)
        place = (state + torch.cat([turn.cos(), turn.sin()], 1).round()).clamp(0, SIDE - 1)
        return Step(place, place, ((state - SIDE / 2).abs() - (place - SIDE / 2).abs()).sum(1))
