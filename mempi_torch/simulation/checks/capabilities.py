"""What a simulator lets the learner do with it, found by trial."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.policy.captions import filter_name
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.simulation.checks.guard import blaming, require_starts_alike
from mempi_torch.simulation.contract import has_steady_rewards
from mempi_torch.simulation.episodes import Episodes, started
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.wrappers.base import restarts_singly

_EPISODES, _STEPS = 8, 6
_NOISE_EPISODES, _NOISE_STEPS = 256, 12  # enough to meet a disturbance that comes once in some hundred steps
_ROUNDING = 1e-3  # of a number's range in a trace; a GPU need not round alike twice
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
    state = started(simulator, episodes, generator).state
    with blaming(f"{name}.terminal_value"):
        steady = simulator.terminal_value(state) is None and rollouts.horizon > _SHORT
    trace = None if simulator.keeps_state else _trace(rollouts, state)
    keeps_state = trace is None or not _alike(trace, _trace(rollouts, state))
    branches = trace is not None and not keeps_state and _outlives_a_reset(rollouts, state, trace, generator)
    restarts = steady and not keeps_state and simulator.runs_past_horizon
    restarts = restarts and simulator.time_invariant and has_steady_rewards(simulator)
    if restarts:
        require_starts_alike(
            simulator, started(simulator, episodes, generator, "exploring_starts").state, state
        )
    disturbed = True
    if branches:
        many = started(simulator, min(_NOISE_EPISODES, rollouts.batch), generator).state
        disturbed = not _alike(*(_trace(rollouts, many, seed, _NOISE_STEPS) for seed in (0, 1)))
    lockstep = not restarts and not (steady and restarts_singly(simulator))
    names = [f"sensor {interface.sensors[feature.sensor].name!r}" for feature in rollouts.features.listed]
    names += [
        *(filter_name(one, interface) for one in interface.filters),
        *(f"column {k} of the state" for k in range(state.shape[1])),
    ]
    names += [f"command {actuator.name!r}" for actuator in interface.actuators] + ["the stage"] * lockstep
    return Capabilities(keeps_state, restarts, branches, disturbed, lockstep, tuple(names))


def _outlives_a_reset(rollouts: Rollouts, state: Tensor, trace: Tensor, generator: torch.Generator) -> bool:
    """False where `reset` leaves something of its batch in the simulator, such as a drawn mass."""
    if rollouts.simulator.max_batch is not None:
        return False
    started(rollouts.simulator, len(state) + 3, generator)
    try:
        return _alike(trace, _trace(rollouts, state))
    except MempiError:
        return False


def _trace(rollouts: Rollouts, state: Tensor, seed: int = 0, steps: int = _STEPS) -> Tensor:
    """[steps * episodes, D + 1], the states and the rewards of some steps with the first commands."""
    episodes = Episodes(rollouts.simulator, state.clone(), generator_for(rollouts.device, "trace", seed))
    first = state.new_zeros(len(state), len(rollouts.interface.actuators), dtype=torch.int64)
    with torch.random.fork_rng(devices=[]):
        moves = episodes.run(lambda _: rollouts.commands(first), range(min(steps, rollouts.horizon)))
        rows = [torch.cat([move.state.float(), move.reward.float()[:, None]], 1) for move in moves]
    return torch.cat(rows).nan_to_num(0, 0, 0)


def _alike(one: Tensor, other: Tensor) -> bool:
    """Whether two traces differ by no more than rounding."""
    tolerance = _ROUNDING * (one.amax(0) - one.amin(0)) + 1e-6 * one.abs().amax(0)
    return bool(((one - other).abs() <= tolerance).all())
