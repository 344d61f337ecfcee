"""A few episodes of a finished policy, for people to look at."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy.declarations.binning import wrapped
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.contract import Shape, Simulator
from mempi_torch.simulation.rollouts import Batch, Chunk, Rollouts
from mempi_torch.simulation.score import behaviour_of
from mempi_torch.training.report.signals import Episode
from mempi_torch.training.software_in_loop import sampler_of

MAX_FRAMES, _MAX_STEPS = 600, 5000
_SECONDS_PER_FRAME = 0.05  # where the simulator declares no time_step
_EPISODES = 8


class Examples(NamedTuple):
    """
    episodes: the worst, a middling and the best of a few, by the name for a legend.
    frames: of the worst, since an easy start shows little. None where the simulator cannot draw.
    """

    episodes: dict[str, Episode]
    frames: Sequence[Sequence[Shape]] | None = None
    seconds_per_frame: float = _SECONDS_PER_FRAME


@torch.inference_mode()
def examples_of(problem: Problem, policy: Policy, seed: int = 0) -> Examples:
    if problem.log is not None:
        return Examples({})
    simulator = problem.simulator if problem.model is None else sampler_of(problem.model)
    rollouts = Rollouts(simulator, policy.interface, problem.horizon, problem.discount, problem.device)
    behaviour, draws = behaviour_of(policy, rollouts), type(simulator).draw is not Simulator.draw
    try:
        batch = Batch(rollouts, min(_EPISODES, problem.batch), 0, generator_for(problem.device, seed, "film"))
        states, chunks = [batch.state.clone()], []
        with threads_for(large=False):
            while draws and not batch.ended and len(states) < MAX_FRAMES:
                chunks.append(batch.advance(behaviour, 1, with_states=False))
                states.append(batch.state.clone())
            if not batch.ended:
                chunks.append(batch.advance(behaviour, _MAX_STEPS - batch.stage, with_states=False))
    except MempiError:  # a simulator that fails now must not cost the report
        return Examples({})
    returns = chunks[-1].returns
    returns = torch.cat([chunk.rewards for chunk in chunks]).sum(0) if returns is None else returns
    order, every = returns.argsort(stable=True).tolist(), _episodes(rollouts, chunks)
    names = {
        order[len(order) // 2]: "a middling one",
        order[-1]: "the best",
        order[0]: f"the worst of {len(order)}",
    }
    episodes = {f"{names[k]}, return {float(returns[k]):.4g}": every[k] for k in order if k in names}
    if not draws:
        return Examples(episodes)
    with blaming(f"{type(simulator).__name__}.draw"):
        frames = simulator.draw(torch.stack(states[: len(every[order[0]].readings)])[:, order[0]].cpu())
    return Examples(episodes, frames, simulator.time_step or _SECONDS_PER_FRAME)


def _episodes(rollouts: Rollouts, chunks: list[Chunk]) -> list[Episode]:
    def joined(k: int) -> Tensor:
        return torch.cat([chunk.signals[k][bool(chunk.first_stage) :] for chunk in chunks]).float()

    readings = torch.stack([wrapped(s, joined(k)) for k, s in enumerate(rollouts.interface.sensors)], 2)
    entries, rewards = torch.cat([c.entries for c in chunks]), torch.cat([c.rewards for c in chunks])
    commands = rollouts.commands(entries.flatten(0, 1)).view(*rewards.shape, -1)
    lengths = sum(len(c.rewards) if c.alive is None else c.alive[:-1].sum(0).cpu() for c in chunks)
    parts = [part.cpu().double().numpy() for part in (readings, commands, rewards)]
    return [
        Episode(parts[0][: steps + 1, k], parts[1][:steps, k], parts[2][:steps, k])
        for k, steps in enumerate(torch.as_tensor(lengths, device="cpu").expand(rewards.shape[1]).tolist())
    ]
