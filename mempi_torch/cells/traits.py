"""What a simulator lets the learner do with it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.contract import Step, has_steady_rewards
from mempi_torch.simulation.guard import blaming, require_shapes, require_starts_alike
from mempi_torch.simulation.rollouts import Rollouts

_EPISODES, _STEPS = 8, 6
_SHORT = 48  # steps; the end of a horizon this short bears on most of the episode


@dataclass(frozen=True)
class Traits:
    """
    costly: it keeps its state to itself, as a Gymnasium environment does, so its steps are taken as slow.
    roams: an episode can begin from any state that another has visited, at any time.
    in_step: all episodes must begin together, and their stage matters.
    input_names: what each of a critic's inputs is, for messages. The first `features` are the controller's.
    """

    costly: bool
    roams: bool
    in_step: bool
    features: int
    input_names: tuple[str, ...]


@torch.inference_mode()
def traits_of(rollouts: Rollouts) -> Traits:
    """Found by a few steps, which also refuse tensors of the wrong shape."""
    simulator, interface, name = rollouts.simulator, rollouts.interface, type(rollouts.simulator).__name__
    episodes, generator = min(_EPISODES, rollouts.batch), generator_for(rollouts.device, "traits")
    with blaming(f"{name}.reset"):
        start = simulator.reset(episodes, generator)
    require_shapes(simulator, start, episodes, len(interface.inputs), stepped=False)
    state = start.state
    with blaming(f"{name}.terminal_value"):
        steady = simulator.terminal_value(state) is None and rollouts.horizon > _SHORT
    restarts = hasattr(simulator, "restart") and simulator.keeps_state
    costly = simulator.keeps_state or not torch.equal(*(_trace(rollouts, start) for _ in range(2)))
    roams = steady and not costly and simulator.runs_past_horizon
    roams = roams and simulator.time_invariant and has_steady_rewards(simulator)
    if roams:
        with blaming(f"{name}.exploring_starts"):
            wider = simulator.exploring_starts(episodes, generator)
        require_starts_alike(simulator, wider, state, len(interface.inputs))
    in_step = not roams and not (restarts and steady)
    names = [f"sensor {interface.sensors[feature.sensor].name!r}" for feature in rollouts.features.listed]
    rest = [f"column {k} of the state" for k in range(state.shape[1])] + ["the stage"] * in_step
    return Traits(costly, roams, in_step, len(names), (*names, *rest))


def _trace(rollouts: Rollouts, start: Step) -> Tensor:
    simulator, generator = rollouts.simulator, generator_for(rollouts.device, "trace")
    states, actuators = [start.state], len(rollouts.interface.actuators)
    commands = rollouts.commands(start.state.new_zeros(len(start.state), actuators, dtype=torch.int64))
    with blaming(f"{type(simulator).__name__}.step"), torch.random.fork_rng(devices=[]):
        for stage in range(min(_STEPS, rollouts.horizon)):
            step = simulator.step(states[-1].clone(), commands.clone(), stage, generator)
            require_shapes(simulator, step, len(commands), len(rollouts.interface.inputs), stepped=True)
            states.append(step.state.clone())
    return torch.cat(states).nan_to_num()
