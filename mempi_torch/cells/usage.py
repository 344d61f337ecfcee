"""How a finished table uses its actuators and its sensors."""

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.behaviour import AnyBehaviour, Rule
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.score import score_behaviour


def switch_rate(rollouts: Rollouts, behaviour: AnyBehaviour, episodes: int, seed: int) -> float:
    """The share of steps, after an episode's first, at which some command differs from the step before."""
    switches = steps = 0
    previous: list[Tensor] = []
    for chunk in rollouts.chunks(behaviour, episodes, generator_for(rollouts.device, seed, "usage")):
        entries = chunk.entries.view(*chunk.rewards.shape, -1) // rollouts.interface.memory_choices
        before = previous if chunk.first_stage else [entries[:1]]
        switches += int(chunk.taken(torch.cat([*before, entries]).diff(dim=0).any(2)).sum())
        steps += chunk.steps - (0 if chunk.first_stage else entries.shape[1])
        previous = [entries[-1:]]
    return switches / max(steps, 1)


def sensor_importance(
    rollouts: Rollouts, rule: Rule, points: Tensor, episodes: int, seed: int
) -> dict[str, float]:
    """The return that is lost when one sensor's features are drawn from `points`, [N, F], at each step."""
    device, draws = rollouts.device, generator_for(rollouts.device, seed, "stand-ins")
    owners = torch.tensor([feature.sensor for feature in rollouts.features.listed], device=device)

    def without(sensor: int) -> float:
        def choose(features: Tensor) -> Tensor:
            rows = torch.randint(len(points), (len(features),), generator=draws, device=device)
            return rule.choose(torch.where(owners == sensor, points[rows], features))

        return score_behaviour(rollouts, Rule(choose), episodes, generator_for(device, seed, "usage")).mean

    whole = without(-1)
    return {sensor.name: whole - without(k) for k, sensor in enumerate(rollouts.interface.sensors)}
