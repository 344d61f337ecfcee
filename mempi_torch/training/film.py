"""One episode of a policy, as the simulator draws it."""

from collections.abc import Sequence

import torch

from mempi_torch.devices import generator_for
from mempi_torch.learners.problem import Problem
from mempi_torch.policy.table import Policy
from mempi_torch.simulation.contract import Shape, Simulator
from mempi_torch.simulation.guard import blaming
from mempi_torch.simulation.rollouts import Batch
from mempi_torch.simulation.score import behaviour_of

MAX_FRAMES = 600


@torch.inference_mode()
def film_episode(
    problem: Problem, policy: Policy, seed: int = 0
) -> tuple[Sequence[Sequence[Shape]] | None, float]:
    """The frames, or None where the simulator cannot draw, and the seconds between them."""
    if problem.model or problem.log or type(problem.simulator).draw is Simulator.draw:
        return None, Simulator.time_step
    simulator, behaviour = problem.simulator, behaviour_of(policy, problem.rollouts)
    batch = Batch(problem.rollouts, 1, 0, generator_for(problem.device, seed, "film"))
    states = [batch.state[0]]
    while not batch.ended and len(states) < MAX_FRAMES:
        alive = batch.advance(behaviour, 1, with_states=False).alive
        states.append(batch.state[0])
        if alive is not None and not alive[-1, 0]:
            break
    with blaming(f"{type(simulator).__name__}.draw"):
        return simulator.draw(torch.stack(states).cpu()), simulator.time_step
