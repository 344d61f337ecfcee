"""What a simulator gives for commands that ignore the readings: random ones, and one held throughout."""

from typing import NamedTuple

import torch

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.blow_ups import finite_at_ends
from mempi_torch.simulation.guard import blaming, require_finite
from mempi_torch.simulation.rollouts import END_CHECK, Rollouts

_EPISODES, _SLOW_EPISODES = 64, 8  # for each way of commanding
_MOST_HELD = 5  # levels, spread over each actuator's values, beside the one nearest its safe command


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


@torch.inference_mode()
def open_loop(rollouts: Rollouts, seed: int) -> OpenLoop:
    simulator, actuators, device = rollouts.simulator, rollouts.interface.actuators, rollouts.device
    held = {tuple(min(a.values, key=lambda value: abs(value - (a.safe or 0))) for a in actuators): None}
    for level in range(_MOST_HELD):
        held[
            tuple(sorted(a.values)[round(level / (_MOST_HELD - 1) * (len(a.values) - 1))] for a in actuators)
        ] = None
    each, generator = (
        _SLOW_EPISODES if simulator.keeps_state else _EPISODES,
        generator_for(device, seed, "open loop"),
    )
    ways = torch.tensor([[torch.nan] * len(actuators), *held], device=device).repeat_interleave(each, 0)
    parts = [_run(rollouts, batch, generator) for batch in ways.split(rollouts.batch)]
    returns, lengths = (torch.cat(part).view(-1, each).cpu() for part in zip(*parts, strict=True))
    best = int(returns[1:].mean(1).argmax())
    return OpenLoop(
        float(returns[0].mean()),
        float(returns[1 + best].mean()),
        float(returns[1 + best].std()) / each**0.5,
        list(list(held)[best]),
        float((lengths < rollouts.horizon).float().mean(1).min()) > 0.8,
        int(lengths.sum()),
    )


def _run(
    rollouts: Rollouts, held: torch.Tensor, generator: torch.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """(returns, lengths). held: [B, actuators], NaN where the commands are random."""
    simulator, name, size = rollouts.simulator, type(rollouts.simulator).__name__, len(held)
    values = [torch.tensor(a.values, device=held.device).float() for a in rollouts.interface.actuators]
    with blaming(f"{name}.reset"):
        state = simulator.reset(size, generator).state
    returns, lengths = held.new_zeros(2, size)
    alive, is_random = returns == 0, held.isnan()
    with blaming(f"{name}.step"):
        for stage in range(rollouts.horizon):
            drawn = [v[torch.randint(len(v), (size,), generator=generator, device=v.device)] for v in values]
            state, _, rewards, ended = simulator.step(
                state, torch.stack(drawn, 1).where(is_random, held), stage, generator
            )
            assert rewards is not None
            returns.add_(
                finite_at_ends(rewards.float(), ended).where(alive, 0), alpha=rollouts.discount**stage
            )
            lengths, alive = lengths.add_(alive), alive if ended is None else alive > ended
            if stage % END_CHECK == END_CHECK - 1 and not bool(alive.any()):
                break
    with blaming(f"{name}.terminal_value"):
        if (final := simulator.terminal_value(state)) is not None:
            returns.add_(final.float().view(-1).where(alive, 0), alpha=rollouts.discount**rollouts.horizon)
    require_finite(returns[None], "the reward", stage)
    return returns, lengths
