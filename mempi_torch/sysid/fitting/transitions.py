"""States that the simulator visits, which show what its state's columns are like."""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import require
from mempi_torch.simulation.checks.guard import blaming, require_shapes
from mempi_torch.simulation.contract import Simulator
from mempi_torch.sysid.fitting.recording import Recording, continuous_columns

_EPISODES, _STEPS, _KEPT = 128, 80, 4096


class Transitions(NamedTuple):
    """M steps, in float64: the state and the logged sensors before each, its commands, and what followed."""

    state: Tensor
    readings: Tensor
    commands: Tensor
    next_state: Tensor
    next_readings: Tensor


@torch.no_grad()
def sample_transitions(
    simulator: Simulator, recording: Recording, device: torch.device, seed: int
) -> Transitions:
    """Episodes under the log's commands and under random ones, until they stray far from the log."""
    generator, name = generator_for(device, seed, "wander"), type(simulator).__name__
    chooser = generator_for("cpu", seed, "commands")
    columns = list(continuous_columns(simulator, recording.sensors))
    moves = []
    for start in (simulator.reset, simulator.exploring_starts):
        with blaming(f"{name}.{start.__name__}"):
            step = start(_EPISODES, generator)
        require_shapes(simulator, step, _EPISODES, "reset")
        require(
            step.state.is_floating_point(), f"{name} has a state of whole numbers, which cannot be fitted"
        )
        known = torch.cat([recording.readings, step.readings[:, columns].cpu().double()])
        middle, reach = (known.amax(0) + known.amin(0)) / 2, 1.5 * (known.amax(0) - known.amin(0))
        alive = torch.ones(_EPISODES, dtype=torch.bool)
        for stage, commands in enumerate(_commands(simulator, recording, chooser)):
            before = [part.cpu().double().clone() for part in (step.state, step.readings[:, columns])]
            with blaming(f"{name}.step"):
                step = simulator.step(step.state, commands.float().to(device), stage, generator)
            require_shapes(simulator, step, _EPISODES, "step")
            state, readings = step.state.cpu().double(), step.readings[:, columns].cpu().double()
            alive &= torch.cat([*before, state, readings], 1).isfinite().all(1)
            moves.append([part[alive] for part in (*before, commands, state, readings)])
            if stage >= 3:
                alive &= (((readings - middle).abs() <= reach) | (reach == 0)).all(1)
            if stage >= 1 and step.terminated is not None:
                alive &= ~step.terminated.cpu()
    parts = [torch.cat(part) for part in zip(*moves, strict=True)]
    require(len(parts[0]) >= _EPISODES, f"{name} gives NaN or infinity at once; `mempi check` shows where")
    kept = torch.randperm(len(parts[0]), generator=chooser)[:_KEPT]
    return Transitions(*(part[kept] for part in parts))


def _commands(simulator: Simulator, recording: Recording, generator: torch.Generator) -> Tensor:
    """[steps, episodes, A]. Every other episode has random ones, each held for a few steps."""
    steps = torch.arange(min(_STEPS, simulator.horizon))[:, None]
    starts = torch.randint(len(recording.commands), (_EPISODES,), generator=generator)
    commands = recording.commands[(starts + steps // recording.substeps) % len(recording.commands)]
    held = steps // torch.randint(1, 9, (_EPISODES // 2,), generator=generator)
    for column, actuator in enumerate(simulator.actuators):
        draws = torch.randint(len(actuator.values), held.shape, generator=generator).gather(0, held)
        commands[:, ::2, column] = commands.new_tensor(actuator.values)[draws]
    return commands
