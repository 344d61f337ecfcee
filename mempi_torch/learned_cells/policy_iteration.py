"""Policy iteration on a learned table: Algorithm 2's α̂, Q̂ and improvement step."""

from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.learned_cells import improvement
from mempi_torch.learned_cells.action_values import advantages_of, branched_values
from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.fitted_action_values import FittedValues
from mempi_torch.learned_cells.networks.scaling import Whitening
from mempi_torch.learned_cells.posterior import Samples, drawn_states, stages_by_weight
from mempi_torch.learned_cells.scoring import Outcomes
from mempi_torch.learned_cells.selection import merits, noise_of, sure_leads
from mempi_torch.learned_cells.tree_builder import TreeBuilder
from mempi_torch.learned_cells.trees import Trees, following
from mempi_torch.simulation.closed_loop import Choice, LoopState
from mempi_torch.simulation.objective import Objective

FIRST_LENGTH = 0.2  # of a move of the splits; see `improvement.with_moved_splits`
_LENGTHS = 0.03, 1.0  # the shortest and the longest
_FEWEST_STATES = 512  # from which rollouts branch
_LEAST_DEPTH = 12  # steps of a branched rollout
_STAGES = 8  # from which rollouts branch, where the stage matters


class Improved(NamedTuple):
    """
    outcomes: of `table`, on the episodes that chose it. lead: what it surely gained there.
    length: for the next move of the splits. samples, behaviour: the ε-soft episodes, and their return.
    before: the old table's return, on the episodes of `outcomes`.
    """

    table: Trees
    outcomes: Outcomes
    lead: float
    length: float
    samples: Samples
    behaviour: float
    before: float


class PolicyIteration:
    def __init__(self, experience: Experience, budget: int) -> None:
        self._experience, self._budget = experience, budget
        self._can, self._loop, self._config = experience.can, experience.loop, experience.config
        inputs, actuators = len(self._can.input_names), experience.rollouts.interface.actuators
        self.values = FittedValues(inputs, actuators, experience.shared("values"))

    def step(
        self, table: Trees, standard: Whitening, objective: Objective, length: float, gain: float, turn: int
    ) -> Improved:
        """gain: the return above a random policy's, by which a difference is judged small.

        length: as in `Improved`. turn: the number of steps before this one.
        """
        experience, scaling = self._experience, standard.scaling.first(self._loop.feature_count)
        follow = following([table], scaling)

        # Evaluation. The states are drawn from α̂(s|o), and each has Q̂(s, a) for every command.
        samples, behaviour = experience.sample(follow)
        features, advantages = self._evaluate(samples, follow, standard, objective)

        # Improvement. The argmax of Σₛ α̂(s|o) Q̂(s, a) moves splits, changes commands, and adds and prunes.
        # A feature that was left out stays out, unless there are no splits yet.
        points = scaling.points(features) * (table.weighed | (table.cells == table.actuators))
        builder = TreeBuilder(table, points, advantages, experience.shared("splits"))
        lengths = [length] if self._config.few_rivals else [length / 2.5, length, length * 2.5]
        moved = improvement.with_moved_splits(builder, lengths)
        others = improvement.other_tables(builder, self._budget, turn, self._config.few_rivals)

        # A table is taken only if it scores better on the same episodes, and a larger one only if clearly so.
        tables, outcomes = experience.compare([table, *moved, *others], scaling)
        scores = merits(outcomes, objective.price)
        sizes = torch.tensor([other.cells - table.cells for other in tables]).sign()
        leads = sure_leads(scores)
        best = int((leads - noise_of(scores[:, 0], gain) * sizes.clamp(min=0) - 1e-6 * gain * sizes).argmax())
        if moved:
            k = int(leads[1 : 1 + len(moved)].argmax())
            length = (lengths[k] * length) ** 0.5 if leads[1 + k] > 0 else length / 2
        length = min(max(length, _LENGTHS[0]), _LENGTHS[1])
        lead, before = float(leads[best]), float(outcomes.returns[:, 0].mean())
        return Improved(tables[best], outcomes.of(best), lead, length, samples, behaviour, before)

    def _evaluate(
        self, samples: Samples, follow: Choice, standard: Whitening, objective: Objective
    ) -> list[Tensor]:
        """[features [N, F], Q̂(s, a) - Q̂(s, π(o)) as [N, actuators, A]], of all ranks."""
        experience, loop, can = self._experience, self._loop, self._can
        ranks, horizon, generator = experience.ranks, experience.rollouts.horizon, experience.own("states")
        self.values.fit(samples, standard, objective, ranks.pool, experience.shared("fit"), not can.branches)
        if not can.branches:
            states, inputs = drawn_states(samples, ceil(self._config.fitted_states / ranks.size), generator)
            features = loop.features(states)
            return ranks.pool([features, self.values.advantages(standard(inputs), follow(features))])

        def value(snapshot: LoopState, stage: int) -> Tensor:
            blank = torch.zeros_like(snapshot.memory[:, 0])
            if can.lockstep and stage == horizon:
                final = loop.simulator.terminal_value(snapshot.state)
                return blank if final is None else final.float().view(-1)
            return self.values.critic(
                standard(loop.privileged(snapshot, blank + stage / horizon if can.lockstep else None))
            )

        branches = int((experience.counts - 1).sum()) + 1
        depth = min(max(horizon // 10, _LEAST_DEPTH), self._config.max_depth)
        stages: list[int | None] = [*stages_by_weight(samples, _STAGES)] if can.lockstep else [None]
        count = ceil(
            max(self._config.branches // max(branches, 4), _FEWEST_STATES) / ranks.size / len(stages)
        )
        found = []
        for k, stage in enumerate(stages):
            states = drawn_states(samples, min(count, experience.rollouts.batch), generator, stage)[0]
            ahead = range(depth) if stage is None else range(stage, min(stage + depth, horizon))
            values = branched_values(loop, states, follow, value, objective, ahead, experience.seed(f"Q {k}"))
            features = loop.features(states)
            found.append((features, advantages_of(values, follow(features))))
            experience.steps += len(features) * branches * len(ahead)
        return ranks.pool([torch.cat(parts) for parts in zip(*found, strict=True)])
