"""Whether a simulator's parameter does anything."""

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.episodes import Episodes, started

_EPISODES, _STEPS = 8, 40


@torch.inference_mode()
def has_influence(simulator: Simulator, name: str, low: float, high: float) -> bool:
    """Whether the same short random episodes differ between two values. The parameter is left at `high`."""
    return not torch.equal(*(_trace(simulator, name, value) for value in (low, high)))


def _trace(simulator: Simulator, name: str, value: float) -> Tensor:
    generator, lists = generator_for("cpu", "influence"), CommandLists(simulator.actuators)
    simulator.set_parameters({name: torch.full((_EPISODES,), value)})
    start = started(simulator, _EPISODES, generator)
    episodes, seen = Episodes(simulator, start.state.clone(), generator), [start.state, start.readings]
    for move in episodes.run(
        lambda _: lists.random(_EPISODES, generator), range(min(_STEPS, simulator.horizon))
    ):
        seen += [move.state.clone(), move.readings, move.reward, *filter(torch.is_tensor, [move.terminated])]
    return torch.cat([part.flatten().double() for part in seen]).nan_to_num()
