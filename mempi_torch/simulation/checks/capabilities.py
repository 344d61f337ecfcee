"""What a simulator lets the learner do with it, found by trial."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.policy.captions import filter_name
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.simulation.checks.guard import blaming, require_shapes, require_starts_alike
from mempi_torch.simulation.contract import Step, has_steady_rewards
from mempi_torch.simulation.rollouts import Rollouts

_EPISODES, _STEPS = 8, 6
_NOISE_EPISODES, _NOISE_STEPS = 256, 12  # enough to meet a disturbance that comes once in some hundred steps
_SHORT = 48  # steps; the end of a horizon this short bears on most of the episode


@dataclass(frozen=True)
class Capabilities:
    """
    keeps_state: it keeps its state to itself, as Gymnasium does, so its steps are taken to be slow.
    restarts: an episode can begin from any state that another has visited, at any time.
    branches: `step` depends on its arguments alone, so any batch of states can be stepped.
    disturbed: random numbers move the state or the reward, and not only the readings.
    lockstep: all episodes must begin together, and their stage matters.
    input_names: what each of a critic's inputs is, for messages.
    """

    keeps_state: bool
    restarts: bool
    branches: bool
    disturbed: bool
    lockstep: bool
    input_names: tuple[str, ...]


@torch.inference_mode()
def capabilities_of(rollouts: Rollouts) -> Capabilities:
    """The trial also refuses tensors of the wrong shape."""
    simulator, interface, name = rollouts.simulator, rollouts.interface, type(rollouts.simulator).__name__
    episodes, generator = min(_EPISODES, rollouts.batch), generator_for(rollouts.device, "traits")
    start = _start(rollouts, episodes, generator)
    state = start.state
    with blaming(f"{name}.terminal_value"):
        steady = simulator.terminal_value(state) is None and rollouts.horizon > _SHORT
    restarts_itself = hasattr(simulator, "restart") and simulator.keeps_state
    trace = None if simulator.keeps_state else _trace(rollouts, start)
    keeps_state = trace is None or not torch.equal(trace, _trace(rollouts, start))
    branches = trace is not None and not keeps_state and _outlives_a_reset(rollouts, start, trace, generator)
    restarts = steady and not keeps_state and simulator.runs_past_horizon
    restarts = restarts and simulator.time_invariant and has_steady_rewards(simulator)
    if restarts:
        with blaming(f"{name}.exploring_starts"):
            wider = simulator.exploring_starts(episodes, generator)
        require_starts_alike(simulator, wider, state, len(interface.inputs))
    disturbed = True
    if branches:
        many = _start(rollouts, min(_NOISE_EPISODES, rollouts.batch), generator)
        disturbed = not torch.equal(*(_trace(rollouts, many, seed, _NOISE_STEPS) for seed in (0, 1)))
    lockstep = not restarts and not (restarts_itself and steady)
    names = [f"sensor {interface.sensors[feature.sensor].name!r}" for feature in rollouts.features.listed]
    names += [
        *map(filter_name, interface.filters),
        *(f"column {k} of the state" for k in range(state.shape[1])),
    ]
    names += [f"command {actuator.name!r}" for actuator in interface.actuators] + ["the stage"] * lockstep
    return Capabilities(keeps_state, restarts, branches, disturbed, lockstep, tuple(names))


def _start(rollouts: Rollouts, episodes: int, generator: torch.Generator) -> Step:
    with blaming(f"{type(rollouts.simulator).__name__}.reset"):
        start = rollouts.simulator.reset(episodes, generator)
    require_shapes(rollouts.simulator, start, episodes, len(rollouts.interface.inputs), stepped=False)
    return start


def _outlives_a_reset(rollouts: Rollouts, start: Step, trace: Tensor, generator: torch.Generator) -> bool:
    """False where `reset` leaves something of its batch in the simulator, such as a drawn mass."""
    if rollouts.simulator.max_batch is not None:
        return False
    _start(rollouts, len(start.state) + 3, generator)
    try:
        return torch.equal(trace, _trace(rollouts, start))
    except MempiError:
        return False


def _trace(rollouts: Rollouts, start: Step, seed: int = 0, steps: int = _STEPS) -> Tensor:
    """The states and the rewards of some steps with the first commands."""
    simulator, generator = rollouts.simulator, generator_for(rollouts.device, "trace", seed)
    state, actuators, seen = start.state, len(rollouts.interface.actuators), []
    commands = rollouts.commands(state.new_zeros(len(state), actuators, dtype=torch.int64))
    with blaming(f"{type(simulator).__name__}.step"), torch.random.fork_rng(devices=[]):
        for stage in range(min(steps, rollouts.horizon)):
            step = simulator.step(state.clone(), commands.clone(), stage, generator)
            require_shapes(simulator, step, len(commands), len(rollouts.interface.inputs), stepped=True)
            assert step.reward is not None
            state = step.state
            seen += [state.flatten().float().clone(), step.reward.float().clone()]
    return torch.cat(seen).nan_to_num()
