"""The teacher: a network on the controller's own features, trained by PPO with a critic on the true state.

Changing one cell at a time cannot find a swing-up. Policy gradients can, so policy iteration starts from a
copy of their result, as the exact search starts from the fully observed Q.
"""

from math import inf
from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.config import LearnerConfig
from mempi_torch.learned_cells.networks.critic import Critic
from mempi_torch.learned_cells.networks.mlp import minibatches
from mempi_torch.learned_cells.networks.scaling import Scaling, Whitening
from mempi_torch.learned_cells.teacher.actor import Actor
from mempi_torch.learned_cells.teacher.restarts import promising
from mempi_torch.runtime.ranks import Pool
from mempi_torch.runtime.threads import side_by_side
from mempi_torch.simulation.checks.capabilities import Capabilities
from mempi_torch.simulation.closed_loop import Choice, ClosedLoop, LoopState
from mempi_torch.simulation.collector import Collector, Segment
from mempi_torch.simulation.objective import Objective, Price

_LONGEST_HOLD = 64  # steps for which a random draw is held, on average, in the slots that hold longest
_KEPT_STEPS = 11  # those of a segment from which later episodes may restart
_RARE_SHARES = 0.3, 0.9  # the share of restarts that go to rare states: as a rule, and when exploring widely
# While searching, and when annealed:
_LOOKAHEADS = 8, 3  # the discount looks ahead by the horizon over this
_MOVES = 0.6, 0.5  # the chance that a restarting slot begins anew at an update
_REVISITS = 0.7, 0.05  # and then from a state already visited, rather than from a start


def between(searching: float, settled: float, annealed: float) -> float:
    return searching * (settled / searching) ** annealed


class Teacher:
    """`annealed` runs from 0, while it searches, to 1, when it has settled on a nearly deterministic policy.

    explores_widely: it holds its random draws and favours rare states, to find a distant goal.
    least: the lowest reward that it minds, while it ignores costs. See `Objective`.
    """

    def __init__(
        self, loop: ClosedLoop, can: Capabilities, config: LearnerConfig, generator: torch.Generator
    ) -> None:
        self.loop, self._can, self.config = loop, can, config
        interface, inputs = loop.rollouts.interface, len(can.input_names)
        self.actor = Actor(loop.feature_count, interface.actuators, generator)
        self.critic = Critic(inputs, config.trace, generator)
        self.standard = Whitening.unknown(
            inputs, loop.feature_count * bool(interface.filters), generator.device
        )
        self.updates, self.best_reward = 0, -inf
        self.explores_widely = False
        self.least: float | None = None
        self.epochs = config.epochs
        self._visited: LoopState | None = None

    def discount(self, annealed: float) -> float:
        """A short lookahead learns fastest, but only where restarts carry values back from far ahead."""
        rollouts, parts = self.loop.rollouts, between(*_LOOKAHEADS, annealed) if self._can.restarts else 1
        return min(1.0 if self._can.lockstep else 1 - parts / rollouts.horizon, rollouts.discount)

    def logits(self, features: Tensor) -> Tensor:
        """[N, F] to [actuators, A, N]."""
        return self.actor.logits(self.standard(features))

    def whole_slots(self, slots: int) -> int:
        """The first so many run whole episodes from `reset`, and so measure progress."""
        return max(1, slots // 4) if self._can.restarts else slots

    def explore(
        self, collector: Collector, length: int, annealed: float, generator: torch.Generator
    ) -> Segment:
        slots, device = collector.slots, generator.device
        if not self._can.restarts:
            return collector.run(self._sampler(slots, generator), length)
        restarting = torch.arange(slots, device=device) >= self.whole_slots(slots)
        draws = torch.rand(2, slots, generator=generator, device=device)
        collector.spares = collector.drawn_starts(restarting)
        kept = []
        if self._visited is not None:
            inputs = self.standard(self.loop.privileged(self._visited, None))
            revisits = self._visited.rows(
                promising(self.critic(inputs), inputs, slots, _RARE_SHARES[self.explores_widely], generator)
            )
            kept = [revisits]  # so that a peak is not forgotten as soon as the policy slips off it
            again = restarting & (draws[0] < between(*_REVISITS, annealed))
            moved = restarting & (draws[1] < between(*_MOVES, annealed))
            collector.move(moved, collector.drawn_starts(restarting).replaced(again, revisits))
        segment = collector.run(self._sampler(slots, generator), length)
        sampled = segment.snapshots.rows(slice(min(1, length - 1), None, -(-length // _KEPT_STEPS)))
        self._visited = LoopState.joined([LoopState(*(part.flatten(0, 1) for part in sampled)), *kept])
        return segment

    def learn(
        self, segment: Segment, annealed: float, price: Price, pool: Pool, generator: torch.Generator
    ) -> None:
        """One update. All ranks make the same one, from the same `generator`."""
        config, rate = self.config, self.config.rate * (1 - 0.95 * annealed)
        objective = Objective(self.discount(annealed), price, self.least)
        if annealed and self._can.restarts:  # the discount is rising
            self.critic.level(segment, self.standard, objective, pool)
        values, returns = self.critic.returns(segment, self.standard, objective)
        parts = segment.inputs, segment.actions, segment.rewards, returns - values, returns
        inputs, actions, rewards, leads, returns = pool(
            [part[segment.valid] if self._can.lockstep else part.flatten(0, 1) for part in parts]
        )
        share = 1 / (self.updates + 1)  # a scaling that kept drifting would unsettle a balance
        self.standard = self.standard.moved(inputs, share)
        advantages = Scaling.unknown(1, leads.device).moved(leads[:, None], 1).standard(leads[:, None])[0]
        targets, rows = self.critic.standard(returns, max(share, 0.1)), self.standard(inputs).T.contiguous()
        entropy = between(config.entropy, config.final_entropy, annealed) / self.actor.actuators
        batches = minibatches(len(targets), config.minibatch, self.epochs, generator)

        def fit_critic() -> None:
            for part in batches:
                self.critic.fit(rows.index_select(0, part).T, targets[part], rate)

        def improve_actor() -> None:
            features, taken = rows[:, : self.loop.feature_count], actions.T[:, None].contiguous()
            before = self.actor.log_chances(features.T, taken)
            for part in batches:
                x = features.index_select(0, part).T
                self.actor.improve(x, taken[..., part], before[part], advantages[part], entropy, rate)

        side_by_side(improve_actor, fit_critic, rows.device)
        self.updates, self.best_reward = self.updates + 1, max(self.best_reward, float(rewards.max()))

    def _sampler(self, slots: int, generator: torch.Generator) -> Choice:
        device, standard = generator.device, self.standard.for_features(self.loop.feature_count)
        shape = self.actor.actuators, 1, slots
        held = torch.rand(shape, generator=generator, device=device)
        wide = self.updates < self.config.held_updates or self.explores_widely
        renewals = _LONGEST_HOLD ** -(torch.arange(slots, device=device) % 7 / 6)

        def choose(features: Tensor) -> Tensor:
            nonlocal held
            drawn = torch.rand(shape, generator=generator, device=device)
            if wide:
                drawn = torch.where(
                    torch.rand(shape, generator=generator, device=device) < renewals, drawn, held
                )
            held = drawn
            return self.actor.draw(standard(features), held)

        return choose

    def state(self) -> dict[str, Any]:
        return {
            "actor": self.actor.network.state(),
            "critic": self.critic.state(),
            "scaling": list(self.standard.scaling),
            "whitening": list(self.standard[1:]),
            "updates": self.updates,
            "best_reward": self.best_reward,
            "visited": None if self._visited is None else list(self._visited),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.actor.network.restore(state["actor"])
        self.critic.restore(state["critic"])
        self.standard = Whitening(Scaling(*state["scaling"]), *state["whitening"])
        self.updates, self.best_reward = state["updates"], state["best_reward"]
        self._visited = None if state["visited"] is None else LoopState(*state["visited"])
