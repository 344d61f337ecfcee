"""The guide: a network on the controller's own readings, which shows where the splits belong.

Changing one cell at a time cannot find a swing-up, or a switching surface. Policy gradients can, so the
search for a table starts from theirs, as the exact search starts from the fully observed Q.
"""

from collections.abc import Callable
from math import inf
from typing import Any

import torch
from torch import Tensor

from mempi_torch.cells.actor import Actor
from mempi_torch.cells.critic import Critic
from mempi_torch.cells.effort import Effort
from mempi_torch.cells.network import minibatches
from mempi_torch.cells.restarts import promising
from mempi_torch.cells.scaling import LIMIT, Scaling
from mempi_torch.cells.streams import Choice, Segment, Situations, Streams
from mempi_torch.cells.traits import Traits
from mempi_torch.simulation.rollouts import Rollouts

_WIDE_UPDATES = 15  # at first, random draws are held for many steps, so that episodes go far
_LONGEST_HOLD = 64
_LAST_ENTROPY = 0.002
_NOVEL = 0.3, 0.9  # the share of revisits that go to rare states: as a rule, and while it is lost
# While searching, and when settled:
_VIEWS = 8, 2  # the horizon, in units of the discount's reach
_MOVES = 0.6, 0.5  # the chance that a roaming slot begins anew at an update
_REVISITS = 0.7, 0.05  # and then from a state already visited, rather than from a start
Pool = Callable[[list[Tensor]], list[Tensor]]  # joins each tensor with those of the other ranks


def between(searching: float, settled: float, polish: float) -> float:
    return searching * (settled / searching) ** polish


class Guide:
    """`polish` runs from 0, while it searches, to 1, when it has settled on a nearly deterministic policy.

    lost: nothing has raised its return yet, as before a distant goal is first reached.
    """

    def __init__(
        self, rollouts: Rollouts, traits: Traits, effort: Effort, generator: torch.Generator
    ) -> None:
        self._rollouts, self._traits, self._effort = rollouts, traits, effort
        self.actor = Actor(traits.features, rollouts.interface.actuators, generator)
        self.critic = Critic(len(traits.input_names), effort.trace, generator)
        self.scaling = Scaling.unknown(len(traits.input_names), generator.device)
        self.updates, self.best_reward = 0, -inf
        self.lost = False
        self._visited: Situations | None = None

    def discount(self, polish: float) -> float:
        """A short view learns fastest, but only where restarts carry values back from far ahead."""
        views = between(*_VIEWS, polish) if self._traits.roams else 1
        own = 1.0 if self._traits.in_step else 1 - views / self._rollouts.horizon
        return min(own, self._rollouts.discount)

    def preferences(self, features: Tensor) -> Tensor:
        """[N, F] to [N, K, A], highest for its own choice.

        The root keeps far-off states, of which it is very sure, from outweighing the fine work near a goal.
        """
        logits = self.actor.logits(self.scaling.first(self._traits.features).standard(features))
        return -(logits.amax(1, keepdim=True) - logits + 1).sqrt().permute(2, 0, 1)

    def whole_slots(self, slots: int) -> int:
        """The first so many run whole episodes from `reset`, and so measure progress."""
        return max(1, slots // 4) if self._traits.roams else slots

    def explore(self, streams: Streams, length: int, polish: float, generator: torch.Generator) -> Segment:
        if not self._traits.roams:
            return streams.run(self._sampler(streams.slots, generator), length)
        slots, device = streams.slots, generator.device
        roaming = torch.arange(slots, device=device) >= self.whole_slots(slots)
        draws = torch.rand(2, slots, generator=generator, device=device)
        streams.spares = streams.drawn_starts(roaming)
        kept = []
        if self._visited is not None:
            inputs = self.scaling.standard(self._visited.inputs)
            revisits = self._visited.rows(
                promising(self.critic(inputs), inputs, slots, _NOVEL[self.lost], generator)
            )
            kept = [revisits]  # so that a peak is not forgotten as soon as the policy slips off it
            again = roaming & (draws[0] < between(*_REVISITS, polish))
            moved = roaming & (draws[1] < between(*_MOVES, polish))
            streams.move(moved, streams.drawn_starts(roaming).replaced(again, revisits))
        segment = streams.run(self._sampler(slots, generator), length)
        self._visited = Situations.joined([streams.visited, *kept])
        return segment

    def learn(self, segment: Segment, polish: float, pool: Pool, generator: torch.Generator) -> None:
        """One update. All ranks make the same one, from the same `generator`."""
        valid, rate = segment.valid, self._effort.rate * (1 - 0.95 * polish)
        values, returns = self.critic.returns(segment, self.scaling, self.discount(polish))
        parts = segment.inputs, segment.actions, segment.rewards, returns - values, returns
        inputs, actions, rewards, leads, returns = pool([part[valid] for part in parts])
        share = 1 / (self.updates + 1)  # a scaling that kept drifting would unsettle a balance
        self.scaling = self.scaling.moved(inputs, share)
        advantages = Scaling.unknown(1, leads.device).moved(leads[:, None], 1).standard(leads[:, None])[0]
        targets, standard = self.critic.standard(returns, max(share, 0.1)), self.scaling.standard(inputs)
        actions, features, rows = (
            actions.T[:, None].contiguous(),
            self._traits.features,
            standard.T.contiguous(),
        )
        before = self.actor.log_chances(standard[:features], actions)
        entropy = between(self._effort.entropy, _LAST_ENTROPY, polish) / self.actor.actuators
        for part in minibatches(len(targets), self._effort.minibatch, self._effort.epochs, generator):
            x, taken = rows.index_select(0, part).T, actions[..., part]
            self.critic.fit(x, targets[part], rate)
            self.actor.improve(x[:features], taken, before[part], advantages[part], entropy, rate)
        self.updates, self.best_reward = self.updates + 1, max(self.best_reward, float(rewards.max()))

    def _sampler(self, slots: int, generator: torch.Generator) -> Choice:
        device, scaling = generator.device, self.scaling.first(self._traits.features)
        shape, factor = (self.actor.actuators, 1, slots), scaling.factor
        held = torch.rand(shape, generator=generator, device=device)
        wide = self.updates < _WIDE_UPDATES or self.lost
        renewals = _LONGEST_HOLD ** -(torch.arange(slots, device=device) % 7 / 6)

        def choose(features: Tensor) -> Tensor:
            nonlocal held
            drawn = torch.rand(shape, generator=generator, device=device)
            if wide:
                drawn = torch.where(
                    torch.rand(shape, generator=generator, device=device) < renewals, drawn, held
                )
            held = drawn
            return self.actor.draw((features.T - scaling.mean).mul_(factor).clamp_(-LIMIT, LIMIT), held)

        return choose

    def state(self) -> dict[str, Any]:
        return {
            "actor": self.actor.network.state(),
            "critic": self.critic.state(),
            "scaling": list(self.scaling),
            "updates": self.updates,
            "best_reward": self.best_reward,
            "visited": None if self._visited is None else list(self._visited),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.actor.network.restore(state["actor"])
        self.critic.restore(state["critic"])
        self.scaling, self.updates = Scaling(*state["scaling"]), state["updates"]
        self.best_reward = state["best_reward"]
        self._visited = None if state["visited"] is None else Situations(*state["visited"])
