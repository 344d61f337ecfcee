"""What a simulator gives for commands that ignore the readings: random ones, and one held throughout."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.rollouts import Rollouts

_EPISODES, _SLOW_EPISODES = 64, 8  # for each way of commanding
_MOST_HELD = 5  # levels, spread over each actuator's values, beside the one nearest its safe command
_RANDOM = -1


class OpenLoop(NamedTuple):
    """
    random, held: mean returns, the second of the best `commands`. error: the standard error of `held`.
    always_ends: nearly all episodes ended early, whatever the commands. steps: those simulated.
    """

    random: float
    held: float
    error: float
    commands: list[float]
    always_ends: bool
    steps: int


_MEASURED: WeakKeyDictionary[Rollouts, dict[int, OpenLoop]] = WeakKeyDictionary()


def open_loop(rollouts: Rollouts, seed: int, on_step: Callable[[], None] = lambda: None) -> OpenLoop:
    """It is measured once, for training and for the verdict alike. on_step: is told of each step."""
    known = _MEASURED.setdefault(rollouts, {})
    if seed not in known:
        known[seed] = _measured(rollouts, generator_for(rollouts.device, seed, "open loop"), on_step)
    return known[seed]


def _measured(rollouts: Rollouts, generator: torch.Generator, on_step: Callable[[], None]) -> OpenLoop:
    actuators, each = (
        rollouts.interface.actuators,
        _SLOW_EPISODES if rollouts.simulator.keeps_state else _EPISODES,
    )
    held = list(dict.fromkeys(zip(*map(_levels, actuators), strict=True)))
    ways = torch.tensor([[_RANDOM] * len(actuators), *held], device=rollouts.device).repeat_interleave(
        each, 0
    )
    returns, ended, steps = [], [], 0
    for batch in ways.split(rollouts.batch):
        rule = _blind(rollouts.interface, batch, generator, on_step)
        for chunk in rollouts.chunks(rule, len(batch), generator):
            steps += chunk.steps
        assert chunk.returns is not None
        returns.append(chunk.returns)
        ended.append(batch.new_zeros(len(batch)) if chunk.alive is None else (~chunk.alive[-1]).long())
    earned, endings = (torch.cat(parts).view(-1, each).cpu().double() for parts in (returns, ended))
    best = int(earned[1:].mean(1).argmax())
    return OpenLoop(
        float(earned[0].mean()),
        float(earned[1 + best].mean()),
        float(earned[1 + best].std()) / each**0.5,
        [actuator.values[k] for actuator, k in zip(actuators, held[best], strict=True)],
        float(endings.mean(1).min()) > 0.8,
        steps,
    )


def _levels(actuator: Actuator) -> list[int]:
    """The indices of the values to hold."""
    values = actuator.values
    rising = sorted(range(len(values)), key=values.__getitem__)
    safest = min(rising, key=lambda k: abs(values[k] - (actuator.safe or 0)))
    return [safest, *(rising[round(k / (_MOST_HELD - 1) * (len(values) - 1))] for k in range(_MOST_HELD))]


def _blind(
    interface: Interface, held: Tensor, generator: torch.Generator, on_step: Callable[[], None]
) -> Rule:
    """held: [B, actuators], the index of each command, or `_RANDOM`."""
    sizes = [len(actuator.values) for actuator in interface.actuators]
    counts, is_random = held.new_tensor(sizes), held == _RANDOM
    digits = [] if interface.is_learned else range(len(sizes))  # declared bins number all combinations
    places = held.new_tensor([prod(sizes[k + 1 :]) * interface.memory_choices for k in digits])

    def choose(_: Tensor) -> Tensor:
        on_step()
        draws = torch.rand(held.shape, generator=generator, device=held.device)
        actions = (draws * counts).long().where(is_random, held)
        return actions if interface.is_learned else (actions * places).sum(1)

    return Rule(choose)
