"""How a finished table uses its actuators and its sensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.behaviour import AnyBehaviour
from mempi_torch.simulation.closed_loop import Choice
from mempi_torch.simulation.rollouts import Rollouts


def command_use(rollouts: Rollouts, behaviour: AnyBehaviour, episodes: int, seed: int) -> dict[str, Any]:
    """Over the steps after an episode's first: `switch_rate`, the share at which some command differs from
    the step before, and `roughness`, each actuator's RMS change of command.
    """
    actuators, switches, steps = rollouts.interface.actuators, 0, 0
    squares = torch.zeros(len(actuators), dtype=torch.float64, device="cpu")
    previous: list[Tensor] = []
    for chunk in rollouts.chunks(behaviour, episodes, generator_for(rollouts.device, seed, "usage")):
        commands = rollouts.commands(chunk.entries.flatten(0, 1)).view(*chunk.rewards.shape, -1)
        changes = torch.cat([*(previous if chunk.first_stage else [commands[:1]]), commands]).diff(dim=0)
        changes = changes if chunk.alive is None else changes * chunk.alive[:-1, :, None]
        switches, previous = switches + int(changes.any(2).sum()), [commands[-1:]]
        squares += changes.cpu().double().square().sum((0, 1))
        steps += chunk.steps - (0 if chunk.first_stage else commands.shape[1])
    sizes = (squares / max(steps, 1)).sqrt().tolist()
    roughness = {actuator.name: size for actuator, size in zip(actuators, sizes, strict=True)}
    return {"switch_rate": switches / max(steps, 1), "roughness": roughness}


def sensor_importance(
    experience: Experience, follow: Choice, weighed: Tensor, points: Tensor, episodes: int
) -> dict[str, float]:
    """The return lost when a sensor's features and filters are drawn from `points`, [N, F], at each step.

    weighed: [F] bool, the features that the table uses.
    """
    rollouts, device, draws = experience.rollouts, experience.device, experience.own("stand-ins")
    names = [sensor.name for sensor in rollouts.interface.sensors]
    filtered = [names.index(f.of) if f.kind == "change" else -2 for f in rollouts.interface.filters]
    owners = torch.tensor([feature.sensor for feature in rollouts.features.listed] + filtered, device=device)

    def without(sensors: Sequence[int]) -> Choice:
        replaced = (owners == owners.new_tensor(sensors)[:, None])[:, None]

        def choose(features: Tensor) -> Tensor:
            groups = features.unflatten(0, (len(sensors), -1))
            rows = torch.randint(len(points), groups.shape[1:2], generator=draws, device=device)
            return follow(torch.where(replaced, points[rows], groups).flatten(0, 1))

        return choose

    used = [k for k in range(len(names)) if bool(weighed[owners == k].any())]
    whole, *others = experience.outcomes([-1, *used], without, episodes).returns.mean(0).tolist()
    return dict.fromkeys(names, 0.0) | {
        names[k]: whole - earned for k, earned in zip(used, others, strict=True)
    }
