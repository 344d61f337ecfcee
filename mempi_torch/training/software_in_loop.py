"""Exported controllers at the wheel of a simulator, with none of training's binning or tables between."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.model import Model
from mempi_torch.simulation.checks.blow_ups import finite_at_ends
from mempi_torch.simulation.contract import Simulator, Step
from mempi_torch.simulation.episodes import Episodes, started, while_alive
from mempi_torch.simulation.model_simulator import ModelSimulator


@torch.inference_mode()
def driven_returns(
    controllers: Sequence[Any],
    simulator: Simulator,
    horizon: int,
    discount: float,
    generator: torch.Generator,
) -> list[float]:
    """The return of one episode for each controller, of which only `reset` and `step` are used."""
    for controller in controllers:
        controller.reset()
    by_label = [dict(zip(one.labels, one.values, strict=False)) for one in simulator.actuators]
    start, labelled = started(simulator, len(controllers), generator), any(by_label)
    episodes, readings = Episodes(simulator, start.state, generator), start.readings
    returns, commands = np.zeros(len(controllers)), [()] * len(controllers)

    def command(_: int) -> Tensor:
        rows = readings.tolist()
        for k in range(len(rows)) if episodes.alive is None else episodes.alive.nonzero()[:, 0].tolist():
            given = controllers[k].step(rows[k])
            if labelled:
                given = tuple(numbers.get(one, one) for numbers, one in zip(by_label, given, strict=True))
            commands[k] = given
        return torch.tensor(commands, dtype=torch.float32, device=generator.device)

    for move in episodes.run(command, range(horizon)):
        rewards, readings = (
            while_alive(finite_at_ends(move.reward, move.terminated), move.acted),
            move.readings,
        )
        returns += discount**move.stage * np.array(rewards.tolist())
        if episodes.have_ended():
            return returns.tolist()
    if (terminal := episodes.terminal_values()) is not None:
        returns += discount**horizon * np.array(terminal.tolist())
    return returns.tolist()


def sampler_of(model: Model) -> Simulator:
    return ModelSimulator(model) if model.transitions.is_sparse else _DenseSampler(model)


class _DenseSampler(Simulator):
    """For a few episodes. `ModelSimulator` lists every transition, at ten times the model's size."""

    def __init__(self, model: Model) -> None:
        self._model, interface = model, model.interface()
        self.sensors, self.actuators, self.horizon = interface.sensors, interface.actuators, model.horizon

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        model = self._model
        state = _drawn(model.start.expand(episodes, -1), generator)
        if model.observes_after_action:
            return Step(state, torch.full_like(state, model.observation_count - 1))
        return Step(state, _drawn(model.observations_at(0)[state[:, 0]], generator))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        model, action = self._model, commands[:, 0].long()
        following = _drawn(model.transitions_at(stage)[state[:, 0], action], generator)
        sensing = model.observations_at(min(stage + 1, model.horizon - 1))
        chances = (
            sensing[action, following[:, 0]] if model.observes_after_action else sensing[following[:, 0]]
        )
        return Step(following, _drawn(chances, generator), model.rewards_at(stage)[state[:, 0], action])

    def terminal_value(self, state: Tensor) -> Tensor | None:
        return None if self._model.terminal is None else self._model.terminal[state[:, 0]]


def _drawn(chances: Tensor, generator: torch.Generator) -> Tensor:
    """[B, 1], a column of each row."""
    ends = chances.cumsum(1)
    points = (
        torch.rand(len(ends), 1, generator=generator, device=ends.device, dtype=ends.dtype) * ends[:, -1:]
    )
    return torch.searchsorted(ends, points, right=True).clamp_(max=ends.shape[1] - 1)
