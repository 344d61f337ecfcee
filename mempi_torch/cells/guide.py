"""The guide: a network on the controller's own readings, which shows where the splits belong.

Changing one cell at a time cannot find a swing-up, or a switching surface. Policy gradients can, so the
search for a table starts from theirs, as the exact search starts from the fully observed Q.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mempi_torch.cells.actor import Actor
from mempi_torch.cells.critic import Critic
from mempi_torch.cells.network import minibatches
from mempi_torch.cells.restarts import promising
from mempi_torch.cells.scaling import Scaling
from mempi_torch.cells.streams import Choice, Segment, Situations, Streams
from mempi_torch.cells.traits import Traits
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.tune import T

SAMPLES = T("samples", 8192)  # steps behind one update
MINIBATCH = 1024
_WIDE_UPDATES = T("wide", 15)  # at first, random draws are held for many steps, so that episodes go far
_LONGEST_HOLD = 64
Pool = Callable[[list[Tensor]], list[Tensor]]  # joins each tensor with those of the other ranks


def between(searching: float, settled: float, polish: float) -> float:
    return searching * (settled / searching) ** polish


class Guide:
    """`polish` runs from 0, while it searches, to 1, when it has settled on a nearly deterministic policy."""

    def __init__(self, rollouts: Rollouts, traits: Traits, generator: torch.Generator) -> None:
        self._rollouts, self._traits = rollouts, traits
        self.actor = Actor(traits.features, rollouts.interface.actuators, generator)
        self.critic = Critic(len(traits.input_names), generator)
        self.scaling = Scaling.unknown(len(traits.input_names), generator.device)
        self.updates = 0
        self._visited: Situations | None = None

    def discount(self, polish: float) -> float:
        """A short view learns fastest, but only where restarts carry values back from far ahead."""
        views = between(T("v0", 8.0), T("v1", 4.0), polish) if self._traits.roams else T("vg", 1.0)
        own = 1.0 if self._traits.in_step else 1 - views / self._rollouts.horizon
        return min(own, self._rollouts.discount)

    def log_chances(self, features: Tensor) -> Tensor:
        """features: [N, F]. Returns [N, K, A]."""
        standard = self.scaling.first(self._traits.features).standard(features)
        return self.actor.logits(standard).log_softmax(1).permute(2, 0, 1)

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
        if self._visited is not None:
            inputs = self.scaling.standard(self._visited.inputs)
            revisits = self._visited.rows(promising(self.critic(inputs), inputs, slots, generator))
            again = roaming & (draws[0] < between(T("re0", 0.7), T("re1", 0.2), polish))
            moved = roaming & (draws[1] < between(T("mv0", 0.6), T("mv1", 0.3), polish))
            streams.move(moved, streams.drawn_starts(roaming).replaced(again, revisits))
        segment = streams.run(self._sampler(slots, generator), length)
        self._visited = streams.visited
        return segment

    def learn(self, segment: Segment, polish: float, pool: Pool, generator: torch.Generator) -> None:
        """One update. All ranks make the same one, from the same `generator`."""
        valid, rate = segment.valid, T("lr", 4e-3) * (1 - 0.95 * polish)
        values, returns = self.critic.returns(segment, self.scaling, self.discount(polish))
        inputs, actions, values, returns = pool(
            [p[valid] for p in (segment.inputs, segment.actions, values, returns)]
        )
        share = max(1 / (self.updates + 1), T("ema", 0.05) * (1 - polish))
        self.scaling = self.scaling.moved(inputs, share)
        advantages = returns - values
        advantages = (
            Scaling.unknown(1, inputs.device).moved(advantages[:, None], 1).standard(advantages[:, None])[0]
        )
        targets = self.critic.standard(returns, max(share, 0.1))
        standard, actions, features = (
            self.scaling.standard(inputs),
            actions.T[:, None].contiguous(),
            self._traits.features,
        )
        before = self.actor.log_chances(standard[:features], actions)
        entropy = (
            between(T("ge0", 0.006) if self._traits.costly else T("e0", 0.02), T("e1", 0.002), polish)
            / self.actor.actuators
        )
        epochs, size = (T("gep", 8), T("gmb", 512)) if self._traits.costly else (T("ep", 2), MINIBATCH)
        rate *= T("glr", 0.3) if self._traits.costly else 1
        rows = standard.T.contiguous()
        for part in minibatches(len(targets), size, epochs, generator):
            x = rows.index_select(0, part).T
            self.critic.fit(x, targets[part], rate)
            self.actor.improve(
                x[:features], actions[..., part], before[part], advantages[part], entropy, rate
            )
        self.updates += 1

    def _sampler(self, slots: int, generator: torch.Generator) -> Choice:
        device, scaling = generator.device, self.scaling.first(self._traits.features)
        shape, factor = (self.actor.actuators, 1, slots), scaling.factor
        held = torch.rand(shape, generator=generator, device=device)
        wide = self.updates < _WIDE_UPDATES
        renewals = _LONGEST_HOLD ** -(torch.arange(slots, device=device) % 7 / 6)

        def choose(features: Tensor) -> Tensor:
            nonlocal held
            drawn = torch.rand(shape, generator=generator, device=device)
            held = (
                torch.where(torch.rand(shape, generator=generator, device=device) < renewals, drawn, held)
                if wide
                else drawn
            )
            return self.actor.draw((features.T - scaling.mean).mul_(factor).clamp_(-8, 8), held)

        return choose

    def state(self) -> dict[str, Any]:
        return {
            "actor": self.actor.network.state(),
            "critic": self.critic.state(),
            "scaling": list(self.scaling),
            "updates": self.updates,
            "visited": None if self._visited is None else list(self._visited),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.actor.network.restore(state["actor"])
        self.critic.restore(state["critic"])
        self.scaling, self.updates = Scaling(*state["scaling"]), state["updates"]
        self._visited = None if state["visited"] is None else Situations(*state["visited"])
