"""One episode of a policy, as the simulator draws it."""

from collections.abc import Sequence

import torch

from mempi_torch.learners.problem import Problem
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.contract import Shape, Simulator
from mempi_torch.simulation.guard import blaming
from mempi_torch.simulation.rollouts import Batch
from mempi_torch.simulation.score import behaviour_of

MAX_FRAMES = 600
_SECONDS_PER_FRAME = 0.05  # where the simulator declares no time_step
_EPISODES = 8  # the worst of these is shown, since an easy start shows little


@torch.inference_mode()
def film_episode(
    problem: Problem, policy: Policy, seed: int = 0
) -> tuple[Sequence[Sequence[Shape]] | None, float]:
    """The frames, or None where the simulator cannot draw, and the seconds between them."""
    if problem.model or problem.log or type(problem.simulator).draw is Simulator.draw:
        return None, _SECONDS_PER_FRAME
    simulator, rollouts = problem.simulator, problem.rollouts_of(policy.interface)
    behaviour = behaviour_of(policy, rollouts)
    batch = Batch(rollouts, _EPISODES, 0, generator_for(problem.device, seed, "film"))
    states, chunks = [batch.state], []
    while not batch.ended and len(states) < MAX_FRAMES:
        chunks.append(batch.advance(behaviour, 1, with_states=False))
        states.append(batch.state)
    worst = int(torch.cat([chunk.rewards for chunk in chunks]).sum(0).argmin())
    steps = sum(chunk.alive is None or bool(chunk.alive[0, worst]) for chunk in chunks)
    with blaming(f"{type(simulator).__name__}.draw"):
        frames = simulator.draw(torch.stack(states[: steps + 1])[:, worst].cpu())
    return frames, _SECONDS_PER_FRAME if simulator.time_step is None else simulator.time_step
