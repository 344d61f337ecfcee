"""Whether a controller without memory would clearly gain from filters."""

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.networks.critic import Critic
from mempi_torch.learned_cells.networks.mlp import Network
from mempi_torch.learned_cells.networks.scaling import Whitening
from mempi_torch.policy.declarations.filters import Filters, filter_bank
from mempi_torch.simulation.collector import Segment
from mempi_torch.simulation.wrappers.doubted import Doubted

_POINTS, _STEPS, _MINIBATCH, _RATE = 8192, 120, 256, 8e-3
_UNSETTLED = 0.15  # of the way from the reward of random commands to the best
_CLEARLY = 0.1  # of the variance of V̂
_UNSEEN = 0.4  # of a state variable's variance, at least, that the readings leave open if it is hidden


def would_gain_from_filters(
    experience: Experience, segment: Segment, critic: Critic, standard: Whitening, random: float, best: float
) -> bool:
    """random, best: a step's reward under random commands, and the best that is known.

    It would not if the later half of its episodes already earns nearly the best.
    """
    late = segment.valid & (segment.ages >= experience.rollouts.horizon // 2)
    shortfall = best - float(segment.rewards[late].mean())
    settles = float(late.float().mean()) >= 0.25 and shortfall <= _UNSETTLED * (best - random)
    return not settles and _value_revealed(experience, segment, critic, standard) >= _CLEARLY


def _value_revealed(experience: Experience, segment: Segment, critic: Critic, standard: Whitening) -> float:
    """The share of the variance of V̂(s) that filters would reveal, and that the readings alone do not.

    The true state is estimated twice, with and without the filters, and the critic values each estimate.
    """
    features, valid = experience.loop.feature_count, segment.valid
    place = tuple(experience.thinned(valid.nonzero(), _POINTS).T)
    known, filtered = standard(segment.inputs[place]), _filtered(experience, segment)[place]
    both = torch.cat([known[:features].T, filtered], 1)
    whitened = Whitening.unknown(both.shape[1], both.shape[1], both.device).moved(both, 1)(both)
    hidden, generator = known[features:], experience.shared("estimate")
    estimates = [_estimated(hidden, seen, generator) for seen in (known[:features], whitened)]
    plain, better = ((estimate - hidden).var(1, keepdim=True) for estimate in estimates)
    # Elsewhere the errors are the small networks' own.
    revealed = (plain > _UNSEEN * hidden.var(1, keepdim=True)) & (better < plain / 2)
    # Nor do our own doubt, the last commands and the time count, which come last.
    simulator = experience.loop.simulator
    doubt = simulator.back if isinstance(simulator, Doubted) else 0
    revealed[-doubt - len(experience.counts) - experience.can.lockstep :] = False
    values = critic(known)
    errors = [
        (critic(torch.cat([known[:features], estimate.where(revealed, hidden)])) - values).square().mean()
        for estimate in estimates
    ]
    return float(((errors[0] - errors[1]) / values.var()).nan_to_num(0, 0, 0))


def _filtered(experience: Experience, segment: Segment) -> Tensor:
    """[L, B, filters], as the whole bank would have followed the segment."""
    loop, interface = experience.loop, experience.rollouts.interface
    bank = filter_bank(interface.sensors, interface.actuators, experience.rollouts.horizon)
    filters = Filters(bank, interface.inputs, interface.actuators, experience.device)
    readings, commands = loop.readings(segment.snapshots), loop.commands(segment.snapshots)
    memory, rows = filters.start(readings[0]), []
    for now, sent, age in zip(readings, commands, segment.ages, strict=True):
        memory = filters.start(now).where(age[:, None] == 0, filters.advance(memory, now, sent))
        rows.append(filters.values(memory))
    return torch.stack(rows)


def _estimated(hidden: Tensor, seen: Tensor, generator: torch.Generator) -> Tensor:
    """`hidden`, [H, N], as a small network makes it out from `seen`, [C, N]."""
    network = Network(len(seen), len(hidden), 0.1, generator)
    batches = torch.randint(seen.shape[1], (_STEPS, _MINIBATCH), generator=generator, device=seen.device)
    for done, part in enumerate(batches):
        network.descend((network(seen[:, part]) - hidden[:, part]) / _MINIBATCH, _RATE * (1 - done / _STEPS))
    return network(seen)
