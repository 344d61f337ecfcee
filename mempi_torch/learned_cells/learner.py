"""The learner of cells, as one loop: teach a network, copy it into a table, improve the table, judge it."""

from collections.abc import Callable
from dataclasses import asdict, fields, replace
from itertools import compress
from math import inf
from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import Experience, in_groups
from mempi_torch.learned_cells.memory_gain import would_gain_from_filters
from mempi_torch.learned_cells.migration import migrated
from mempi_torch.learned_cells.networks.scaling import Scaling
from mempi_torch.learned_cells.phases import ANNEAL, COPY, DONE, IMPROVE, PRUNE, SEARCH, WIDEN, Progress
from mempi_torch.learned_cells.policy_iteration import FIRST_LENGTH, PolicyIteration
from mempi_torch.learned_cells.scoring import Outcomes
from mempi_torch.learned_cells.selection import merits, smallest_within_noise, sure_leads
from mempi_torch.learned_cells.teacher.distillation import MEAN, MODE, Distillation, network_choice
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.learned_cells.teacher.teaching import Teaching
from mempi_torch.learned_cells.trees import Trees, cell_budget, following
from mempi_torch.learned_cells.usage import sensor_importance
from mempi_torch.policy.tree import Tree
from mempi_torch.policy_iteration.learners.contract import Diagnosis, Learner, Metrics, Outlook, Settings
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.heap import keep_freed_memory
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.closed_loop import Choice
from mempi_torch.simulation.objective import Objective, Price, price_of_size
from mempi_torch.simulation.open_loop import open_loop
from mempi_torch.simulation.score import Score
from mempi_torch.simulation.wrappers.doubted import NO_DOUBT

_FOR_LASTING = 0.01  # of the gain, which a table may give up to do without a reading that only grows
_AT_BUDGET = 0.75  # of the cells that the user allows


class LearnedCells(Learner):
    """
    tables: `best`, the one to export; `copy`, what policy iteration began with; `largest`, the copy to grow.
    points: [N, features], recent states of the teacher and then of the tables. typical: as in `Tree`.
    target: what of the teacher is copied. by_cells: [cells, return] of each copy that was scored.
    price: of a change of command over its whole range. length: of the next move of the splits.
    drifting: [features] bool, the readings that only grow. needs_memory: it would clearly gain from filters.
    """

    Options = StateInformedOptions
    learns_cells = True
    stored = ("points", "typical", "target", "by_cells", "price", "length", "drifting", "needs_memory")

    def __init__(
        self, problem: Problem, settings: Settings, options: Any = None, ranks: Ranks | None = None
    ) -> None:
        super().__init__(problem, replace(settings, stationary=True), options, ranks)
        interface, device = problem.interface, problem.device
        self.budget = cell_budget(settings.cells, interface)
        for option in fields(self.options):
            require(
                option.name in ("patience", "max_iterations")
                or getattr(self.options, option.name) == option.default,
                f"algo.{option.name} applies to declared bins alone, and these cells are learned",
            )
        self.experience = Experience(problem.rollouts, self.ranks, settings)
        self.config, features = self.experience.config, self.experience.loop.feature_count
        self.teaching = Teaching(self.experience, settings, self.options)
        self.policy_iteration = PolicyIteration(self.experience, self.budget)
        self.progress = Progress()
        self.tables: dict[str, Trees] = {}
        self.points = torch.zeros(0, features, device=device)
        self.typical = torch.zeros(3, len(interface.sensors) + len(interface.filters), device=device)
        self.target, self.price, self.length = MODE, 0.0, FIRST_LENGTH
        self.by_cells: list[list[float]] = []
        self.drifting, self.needs_memory = torch.zeros(features, dtype=torch.bool, device=device), False
        self._sketch: Trees | None = None
        keep_freed_memory()

    @torch.inference_mode()
    def iterate(self) -> Metrics:
        """One iteration of the present phase. `Progress` says when each gives way to the next."""
        self.experience.begin(self.iteration, self.progress)
        if self.progress.floor == inf:
            self._score_blind_commands()
        with self.teaching.widening.applied():
            if self.progress.phase in (SEARCH, WIDEN, ANNEAL):
                metrics = self._teach()
            elif self.progress.phase == COPY:
                metrics = self._copy()
            elif self.progress.phase == PRUNE:
                metrics = self._prune()
            else:
                metrics = self._improve()
        self.total(Score(steps=self.experience.steps))
        self.converged, self._sketch = self.progress.phase == DONE, None
        if self.ranks.size > 1:  # so that the leader's checkpoint holds all that any rank knows
            self.restore(self.ranks.from_leader(self.state()))
        return metrics

    def _teach(self) -> Metrics:
        """Some updates of the network, by PPO."""
        scaling = self._scaling
        self.progress, practice = self.teaching.iterate(
            self.progress, self._price, self._clock, self.time_is_up
        )
        self.points, self.typical = practice.points, practice.typical
        self.price = price_of_size(
            self.settings.smooth, self.progress.gain, self.problem.horizon, practice.roughness
        )
        self.tables = {name: trees.rescaled(scaling, self._scaling) for name, trees in self.tables.items()}
        return {} if practice.score is None else {"return/guide": practice.score.mean}

    def _copy(self) -> Metrics:
        """A round of DAgger, which ends with the smallest table that is as good as any."""
        experience, teacher, done = self.experience, self.teacher, self.progress.done
        has_filters, points = bool(self.problem.interface.filters), self.config.points
        self._score_teacher([self.target] if done else [MEAN, MODE])  # on the episodes that score the copies
        follow = self._follow(self.tables["best"]) if done else network_choice(teacher, self.target)
        samples, behaviour = experience.sample(follow, self.config.short_episodes)
        segment = samples.segment
        fresh = self.ranks.pool([experience.points(segment, points // 2)])[0]
        self.points = torch.cat([fresh, experience.thinned(self.points, points - len(fresh))])
        self.typical, self.drifting = experience.typical(segment), experience.growing(segment)
        if not done and not has_filters:
            rewards = self.progress.floor / self.problem.horizon, teacher.best_reward
            self.needs_memory = would_gain_from_filters(
                experience, segment, teacher.critic, teacher.standard, *rewards
            )

        made, can_grow = self._copying().round(self.tables, self.target, done, self.budget)
        self.tables = self.tables | {"largest": made[0]}
        lead = self._keep_smallest(made, lambda trees: trees.cells)
        self.progress = self.progress.copied(
            lead, can_grow, experience.can.branches, self.config, self._clock()
        )
        if self.progress.phase == PRUNE and not (has_filters or self.drifting.any()):
            self._begin_improving()
        return self._table_metrics() | {"return/behaviour": behaviour}

    def _prune(self) -> Metrics:
        """Leave out the readings that only grow, and then the filters, as far as that loses nothing."""
        if self.drifting.any():
            made = self._copying().without(self.tables["best"], self.target, self.drifting, [0])
            self._keep_smallest(made, lambda trees: int(trees.weighed[self.drifting].sum()), _FOR_LASTING)
        if self.problem.interface.filters:
            made = self._copying().with_fewer_filters(self.tables["best"], self.target)
            self._keep_smallest(made, lambda trees: int(trees.weighed.sum()))
        self._begin_improving()
        return self._table_metrics()

    def _improve(self) -> Metrics:
        """The paper's step; see `PolicyIteration.step`."""
        before, now, teacher = self.tables["best"], self.progress, self.teacher
        objective = Objective(teacher.discount(1), self._price)
        step = self.policy_iteration.step(
            before, teacher.standard, objective, self.length, now.gain, now.done
        )
        self.length, self.typical = step.length, self.experience.typical(step.samples.segment)
        self._shift_teacher(step.before)
        self._keep(step.table, step.outcomes)
        self.progress = self.progress.improved(step.lead, self.experience.can.branches, self.config)
        changed = abs(step.table.cells - before.cells) or int((step.table.entries != before.entries).sum())
        return self._table_metrics() | {"return/behaviour": step.behaviour, "policy/changed_cells": changed}

    @torch.inference_mode()
    def details(self) -> dict[str, Any]:
        """Judge the result: score each phase afresh, on the same episodes, and the loss of each sensor."""
        best, episodes, experience = self._kept(), self.settings.scoring_episodes, self.experience
        phases = {"network": network_choice(self.teacher, self.target)}
        phases["copy"] = self._follow(self.tables.get("copy", best))
        if "copy" in self.tables:
            phases["policy_iteration"] = self._follow(best)
        experience.begin(self.iteration, self.progress)
        with threads_for(large=False), self.teaching.widening.applied(NO_DOUBT):
            returns = experience.outcomes(list(phases.values()), in_groups, episodes).returns
            losses = sensor_importance(
                experience, self._follow(best), best.weighed, self.points, max(4, episodes // 8)
            )
        best_by_cells = {int(cells): value for cells, value in sorted(self.by_cells)}
        return {
            "return_by_phase": dict(zip(phases, returns.mean(0).tolist(), strict=True)),
            "return_by_cells": list(map(list, best_by_cells.items())),
            "sensor_importance": losses,
        }

    def diagnosis(self) -> Diagnosis:
        sensors, now = self.problem.interface.sensors, self.progress
        leans = compress(
            self.problem.rollouts.features.listed, (self._kept().weighed & self.drifting).tolist()
        )
        taught = now.latest if now.network > -inf else -inf
        return Diagnosis(taught, self.needs_memory, [sensors[feature.sensor].name for feature in leans])

    def _score_blind_commands(self) -> None:
        blind = open_loop(
            self.problem.as_given.rollouts, self.settings.seed, self.teaching.count_baseline_step
        )
        floor, held = self.ranks.from_leader([blind.random, blind.held])
        self.progress = replace(self.progress, floor=floor, held=held)
        self.experience.steps += blind.steps

    def outlook(self) -> Outlook:
        left = self.progress.iterations_left(self.teaching.patience, bool(self.settings.robust))
        return Outlook(left, self.progress.phase, self.teaching.share_done)

    @property
    def to_save_memory(self) -> str:
        """Between them, these bound all that is gathered at once, in any phase."""
        smaller = {key: max(getattr(self.config, key) // 4, 64) for key in ("points", "samples", "branches")}
        return (
            f"fewer sensors, or with {' '.join(f'learner.{key}={value}' for key, value in smaller.items())}"
        )

    def _score_teacher(self, targets: list[str]) -> None:
        outcomes = self.experience.score([network_choice(self.teacher, target) for target in targets])
        best = int(merits(outcomes, self._price).mean(0).argmax())
        self.target = targets[best]
        self.progress = replace(self.progress, network=float(outcomes.returns[:, best].mean()))

    def _shift_teacher(self, rescored: float) -> None:
        """The teacher is not scored on new episodes. Its return moves by as much as the best table's did."""
        now = self.progress
        self.progress = replace(now, network=now.network + rescored - now.table)

    def _begin_improving(self) -> None:
        self.tables = dict.fromkeys(("best", "copy"), self.tables["best"])
        self.progress = self.progress.entering(IMPROVE)
        self.policy_iteration.values.critic.restore(self.teacher.critic.state())

    def _keep_smallest(self, made: list[Trees], size: Callable[[Trees], int], spare: float = 0) -> float:
        """Keep the smallest of these and the best so far that scores as well as any.

        spare: the share of the gain that may be given up beyond the noise.
        Returns its lead over the best so far.
        """
        earlier = [self.tables["best"]] if self.has_table else []
        tables, outcomes = self.experience.compare([*earlier, *made], self._scaling)
        scores, returns = merits(outcomes, self._price), outcomes.returns.mean(0).tolist()
        chosen = smallest_within_noise(scores, list(map(size, tables)), self.progress.gain, spare)
        self.by_cells = [*self.by_cells, *([t.cells, mean] for t, mean in zip(tables, returns, strict=True))]
        if self.progress.phase != COPY:
            self._shift_teacher(returns[0])
        self._keep(tables[chosen], outcomes.of(chosen))
        return float(sure_leads(scores)[chosen]) if earlier else inf

    def _keep(self, trees: Trees, outcomes: Outcomes) -> None:
        mean, changes, _, steps = (float(part.mean()) for part in outcomes)
        at_budget = self.experience.can.branches and trees.cells > _AT_BUDGET * (self.settings.cells or inf)
        self.tables = self.tables | {"best": trees}
        self.progress = replace(self.progress, table=mean, at_budget=at_budget)
        # While half of `smooth` is still to spare, chatter gets the full price, as if the table were calm.
        smooth, gain = self.settings.smooth, self.progress.gain
        can_spare = not at_budget and self.progress.network - mean < smooth * gain / 2
        self.price = price_of_size(smooth, gain, steps, 0.0 if can_spare else changes / steps)

    def _table_metrics(self) -> Metrics:
        return {"return/greedy": self.progress.table, "policy/cells": self.tables["best"].cells}

    def _copying(self) -> Distillation:
        return Distillation(self.teacher, self.experience, self.points)

    def _follow(self, trees: Trees) -> Choice:
        return following([trees], self._scaling)

    def _clock(self) -> float:
        """The share of `minutes` that is gone, by the leader's clock."""
        minutes = self.settings.minutes
        return 0.0 if minutes is None else self.ranks.from_leader(1 - self.seconds_left / (60 * minutes))

    @property
    def teacher(self) -> Teacher:
        return self.teaching.teacher

    @property
    def _price(self) -> Price:
        return Price(self.price, self.settings.switch_cost)

    @property
    def _scaling(self) -> Scaling:
        return self.teacher.standard.scaling.first(self.experience.loop.feature_count)

    @property
    def has_table(self) -> bool:
        return "best" in self.tables

    def deployed(self) -> tuple[Tensor, Tree | None]:
        return self._kept().finished(self._scaling, self.typical)

    def _kept(self) -> Trees:
        """A run that stops while the teacher is still learning gets a table sketched from it, unscored."""
        if self.has_table:
            return self.tables["best"]
        if self._sketch is None:
            self.experience.begin(self.iteration, self.progress)
            with torch.inference_mode(), threads_for(large=False):
                self._sketch = self._copying().sketch(self.budget)
        return self._sketch

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "tables": {name: list(trees) for name, trees in self.tables.items()},
            "teacher": self.teacher.state(),
            "widening": self.teaching.widening.state(),
            "values": self.policy_iteration.values.state(),
            "progress": asdict(self.progress),
        }

    @torch.inference_mode()  # a second search makes its networks in that mode
    def restore(self, state: dict[str, Any]) -> None:
        state = migrated(state, self.state(), self.experience, bool(self.settings.switch_cost))
        super().restore(state)
        self.tables = {name: Trees(*parts) for name, parts in state["tables"].items()}
        self.teacher.restore(state["teacher"])
        self.teaching.widening.restore(state["widening"])
        self.policy_iteration.values.restore(state["values"])
        self.progress, self._sketch = Progress(**state["progress"]), None
