"""State-informed policy iteration on cells that are learned too. docs/reference/method.md has its phases."""

from collections.abc import Callable
from dataclasses import asdict, fields, replace
from itertools import compress
from math import inf
from typing import Any, cast

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import POINTS, Experience, in_groups
from mempi_torch.learned_cells.memory_gain import would_gain_from_filters
from mempi_torch.learned_cells.migration import from_version_1
from mempi_torch.learned_cells.networks.scaling import Scaling
from mempi_torch.learned_cells.phases import (
    ANNEAL,
    DISTIL,
    DONE,
    FORGET,
    IMPROVE,
    SEARCH,
    Progress,
    has_time_to_retry,
)
from mempi_torch.learned_cells.policy_iteration import FIRST_LENGTH, PolicyIteration
from mempi_torch.learned_cells.scoring import Outcomes
from mempi_torch.learned_cells.selection import merits, smallest_within_noise, sure_leads
from mempi_torch.learned_cells.teacher.distillation import (
    FEWEST_GROWN,
    ITSELF,
    MEAN,
    MODE,
    Distillation,
    network_choice,
)
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.learned_cells.teacher.teaching import Teaching
from mempi_torch.learned_cells.trees import Trees, cell_budget, following
from mempi_torch.learned_cells.usage import sensor_importance
from mempi_torch.policy.tree import Tree
from mempi_torch.policy_iteration.learners.contract import Diagnosis, Learner, Metrics, Settings
from mempi_torch.policy_iteration.learners.endurance import STRETCH, endurance_of
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.heap import keep_freed_memory
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.closed_loop import Choice
from mempi_torch.simulation.objective import Objective, Price, price_of_size
from mempi_torch.simulation.score import Score

_FOR_LASTING = 0.01  # of the gain, which a table may give up to do without a reading that only grows
_CRAMPED = 0.75  # of the most cells
_LONGEST_STRETCHED, _RETRY = 1500, 3  # the steps of a longer episode, and the teacher's iterations on those


class LearnedCells(Learner):
    """
    tables: `best`, the one to export; `copy`, what policy iteration began with; `largest`, the copy to grow;
        `first`, the first teacher's table while a second is tried.
    points: [N, features], recent states of the teacher and then of the tables.
    target: what of the teacher is copied. by_cells: [cells, return] of each copy that was scored.
    price: of a change of command. length: of the next move of the splits.
    stretch: how many times the problem's horizon its episodes last. long_run: an `Endurance`, as a list.
    drifting: [features] bool, the readings that only grow. needs_memory: it would clearly gain from filters.
    """

    Options = StateInformedOptions
    learns_cells = True
    stored = (
        *("points", "typical", "target", "by_cells", "price", "length"),
        *("stretch", "long_run", "drifting", "needs_memory"),
    )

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
        self._stretch_to(1)
        self._nominal, features = self.experience, self.experience.loop.feature_count
        self.teaching, self.progress = Teaching(self.experience, settings, self.options), Progress()
        self.tables: dict[str, Trees] = {}
        self.points = torch.zeros(0, features, device=device)
        self.typical = torch.zeros(3, len(interface.sensors) + len(interface.filters), device=device)
        self.target, self.price, self.length = MODE, 0.0, FIRST_LENGTH
        self.by_cells: list[list[float]] = []
        self.long_run: list[float] | None = None
        self.drifting, self.needs_memory = torch.zeros(features, dtype=torch.bool, device=device), False
        self._sketch: Trees | None = None
        keep_freed_memory()

    @torch.inference_mode()
    def iterate(self) -> Metrics:
        self.experience.iteration, self.experience.steps = self.iteration, 0
        self.experience.hard_starts = self.progress.hard_starts
        self.experience.is_cramped = self.progress.is_cramped
        phases = {SEARCH: self._teach, ANNEAL: self._teach, DISTIL: self._distil, FORGET: self._forget}
        metrics = phases.get(self.progress.phase, self._improve)()
        experience = self.experience
        if self.progress.phase == DONE and not self.converged and not self.time_is_up():
            self._finish()
        self.total(Score(steps=experience.steps))
        self.converged, self._sketch = self.progress.phase == DONE, None
        if self.ranks.size > 1:  # so that the leader's checkpoint holds all that any rank knows
            self.restore(self.ranks.from_leader(self.state()))
        return metrics

    def _teach(self) -> Metrics:
        scaling, horizon = self._scaling, self.experience.rollouts.horizon
        progress, practice = self.teaching.iterate(
            self.experience, self.progress, self._price, self._clock, self.time_is_up
        )
        self.progress, self.points, self.typical = progress, practice.points, practice.typical
        self.price = price_of_size(self.settings.smooth, progress.gain, horizon, practice.roughness)
        self.tables = {name: trees.rescaled(scaling, self._scaling) for name, trees in self.tables.items()}
        return {} if practice.score is None else {"return/guide": practice.score.mean}

    def _distil(self) -> Metrics:
        """A round of DAgger, which ends with the smallest table that is as good as any."""
        experience, teacher, done = self.experience, self.teacher, self.progress.done
        slow, has_filters = experience.can.keeps_state, bool(self.problem.interface.filters)
        self._score_teacher([self.target] if done else [MEAN, MODE])  # on the episodes that score the copies
        follow = self._follow(self.tables["best"]) if done else network_choice(teacher, self.target)
        samples, behaviour = experience.sample(follow, more_starts=slow)
        segment = samples.segment
        fresh = self.ranks.pool([experience.points(segment, POINTS // 2)])[0]
        self.points = torch.cat([fresh, experience.thinned(self.points, POINTS - len(fresh))])
        self.typical, self.drifting = experience.typical(segment), experience.growing(segment)
        if not done and not has_filters:
            rewards = self.progress.floor / experience.rollouts.horizon, teacher.best_reward
            self.needs_memory = would_gain_from_filters(
                experience, segment, teacher.critic, teacher.standard, *rewards
            )

        made, can_grow = self._copying().round(self.tables, self.target, done, self.budget)
        self.tables = self.tables | {"largest": made[0]}
        lead = self._keep_smallest(made, lambda trees: trees.cells)
        self.progress = self.progress.distilled(lead, can_grow, experience.can.branches, self._clock())
        if self.progress.phase == FORGET and not (has_filters or self.drifting.any()):
            self._begin_improving()
        return self._table_metrics() | {"return/behaviour": behaviour}

    def _forget(self) -> Metrics:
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
        before, now, objective = (
            self.tables["best"],
            self.progress,
            Objective(self.teacher.discount(1), self._price),
        )
        step = self.policy_iteration.step(
            before, self.teacher.standard, objective, self.length, now.gain, now.done
        )
        self.length, self.typical = step.length, self.experience.typical(step.samples.segment)
        self._carry_teacher(step.before)
        self._keep(step.table, step.outcomes)
        self.progress = self.progress.improved(step.lead, self.experience.can.branches)
        changed = abs(step.table.cells - before.cells) or int((step.table.entries != before.entries).sum())
        return self._table_metrics() | {"return/behaviour": step.behaviour, "policy/changed_cells": changed}

    def _finish(self) -> None:
        """Some teachers cannot be copied into very few cells, so where that failed a second one is tried."""
        now, is_tiny = self.progress, self.budget < FEWEST_GROWN * len(self.experience.counts)
        may_retry = now.blind is None and has_time_to_retry(self._clock())
        if is_tiny and now.is_cramped and now.is_far_behind and may_retry:
            self.teaching.start_again(self.experience)
            self.progress = Progress(floor=now.floor, held=now.held, blind=False)
            self.tables, self.by_cells = {"first": self.tables["best"]}, []
            return
        if "first" in self.tables:
            first, self.tables = self.tables["first"], {name: self.tables[name] for name in ("best", "copy")}
            self._keep_smallest([first], lambda trees: trees.cells)
        self._forget_again()
        self._try_endurance()

    def _forget_again(self) -> None:
        """A frail copy may have needed every filter, where the improved table does not."""
        best, filters = self.tables["best"], len(self.problem.interface.filters)
        if filters and best.weighed[-filters:].all():
            made = self._copying().with_fewer_filters(best, ITSELF)
            self._keep_smallest(made, lambda trees: int(trees.weighed.sum()))

    def _try_endurance(self) -> None:
        """A table that falls soon after the horizon is learned again, once, on longer episodes."""
        rule, floor = Rule(self._follow(self.tables["best"])), self.progress.floor / self.stretch
        found = endurance_of(self.problem, rule, floor, self.settings)
        self.long_run, falls = self.ranks.from_leader([found and list(found), bool(found and found.falls)])
        stretch = min(STRETCH, _LONGEST_STRETCHED // self.problem.horizon)
        if (
            falls
            and self.stretch == 1 < stretch
            and self.experience.can.restarts
            and has_time_to_retry(self._clock())
        ):
            self.progress, self.tables = (
                Progress(ANNEAL, blind=False, anneal_length=_RETRY),
                {"best": self.tables["best"]},
            )
            self.teaching.fallback, self.long_run, self.by_cells = None, None, []
            self._stretch_to(stretch)

    def _stretch_to(self, stretch: int) -> None:
        problem, settings, self.stretch = self.problem, self.settings, stretch
        rollouts = problem.rollouts if stretch == 1 else problem.rollouts_of(problem.interface, stretch)
        episodes = settings.scoring_episodes // min(stretch, 3)
        self.experience = Experience(rollouts, self.ranks, settings.seed, settings.epsilon, episodes)
        self.policy_iteration = PolicyIteration(self.experience, self.budget)

    def _score_teacher(self, targets: list[str]) -> None:
        outcomes = self.experience.score([network_choice(self.teacher, target) for target in targets])
        best = int(merits(outcomes, self._price).mean(0).argmax())
        self.target = targets[best]
        self.progress = replace(self.progress, network=float(outcomes.returns[:, best].mean()))

    def _begin_improving(self) -> None:
        kept = {name: trees for name, trees in self.tables.items() if name != "largest"}
        self.tables = kept | {"copy": kept["best"]}
        self.progress = self.progress.entering(IMPROVE)
        self.policy_iteration.values.critic.restore(self.teacher.critic.state())

    def _keep_smallest(self, made: list[Trees], size: Callable[[Trees], int], spare: float = 0) -> float:
        """Of these and the best so far. Returns its sure lead over that one.

        spare: the share of the gain that may be given up beyond the noise.
        """
        earlier = [self.tables["best"]] if self.has_table else []
        tables, outcomes = self.experience.compare([*earlier, *made], self._scaling)
        scores, returns = merits(outcomes, self._price), outcomes.returns.mean(0).tolist()
        chosen = smallest_within_noise(scores, list(map(size, tables)), self.progress.gain, spare)
        self.by_cells = [*self.by_cells, *([t.cells, mean] for t, mean in zip(tables, returns, strict=True))]
        if self.progress.phase != DISTIL:
            self._carry_teacher(returns[0])
        self._keep(tables[chosen], outcomes.of(chosen))
        return float(sure_leads(scores)[chosen]) if earlier else inf

    def _carry_teacher(self, rescored: float) -> None:
        """New episodes are taken to be as much easier for the teacher as they were for the best table."""
        now = self.progress
        self.progress = replace(now, network=now.network + rescored - now.table)

    def _keep(self, trees: Trees, outcomes: Outcomes) -> None:
        mean, changes, _, steps = (float(part.mean()) for part in outcomes)
        is_cramped = self.experience.can.branches and trees.cells > _CRAMPED * self.budget
        self.tables = self.tables | {"best": trees}
        self.progress = replace(self.progress, table=mean, is_cramped=is_cramped)
        # With half of `smooth` still to spare, it pays as if the table were calm already.
        smooth, gain = self.settings.smooth, self.progress.gain
        can_spare = not is_cramped and self.progress.network - mean < smooth * gain / 2
        roughness = 0.0 if can_spare else changes / steps
        self.price = price_of_size(smooth, gain, steps, roughness)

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
    def _price(self) -> Price:
        return Price(self.price, self.settings.switch_cost)

    @property
    def teacher(self) -> Teacher:
        return self.teaching.teacher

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
        if not self.has_table and "first" in self.tables:
            return self.tables["first"]
        if not self.has_table and self._sketch is None:
            self.experience.iteration = self.iteration
            with torch.inference_mode(), threads_for(large=False):
                self._sketch = self._copying().sketch(self.budget)
        return self.tables.get("best") or cast(Trees, self._sketch)

    @torch.inference_mode()
    def details(self) -> dict[str, Any]:
        """The phases are scored afresh, on the same episodes."""
        best, episodes = self._kept(), self.settings.scoring_episodes
        phases = {"network": network_choice(self.teacher, self.target)}
        phases["copy"] = self._follow(self.tables.get("copy", best))
        if "copy" in self.tables:
            phases["policy_iteration"] = self._follow(best)
        self._nominal.iteration = self.iteration
        with threads_for(large=False):
            returns = self._nominal.outcomes(list(phases.values()), in_groups, episodes).returns
            lost = sensor_importance(
                self._nominal, self._follow(best), best.weighed, self.points, max(4, episodes // 8)
            )
        best_by_cells = {int(cells): value for cells, value in sorted(self.by_cells)}
        return {
            "return_by_phase": dict(zip(phases, returns.mean(0).tolist(), strict=True)),
            "return_by_cells": list(map(list, best_by_cells.items())),
            "sensor_importance": lost,
        }

    def diagnosis(self) -> Diagnosis:
        sensors, now = self.problem.interface.sensors, self.progress
        leans = compress(
            self.problem.rollouts.features.listed, (self._kept().weighed & self.drifting).tolist()
        )
        taught = now.latest if now.network > -inf and self.stretch == 1 else -inf
        return Diagnosis(taught, self.needs_memory, [sensors[f.sensor].name for f in leans], self.long_run)

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "tables": {name: list(trees) for name, trees in self.tables.items()},
            "teacher": self.teacher.state(),
            "fallback": self.teaching.fallback,
            "values": self.policy_iteration.values.state(),
            "progress": asdict(self.progress),
        }

    @torch.inference_mode()  # a second attempt makes its networks in that mode
    def restore(self, state: dict[str, Any]) -> None:
        if "guide" in state:
            state = from_version_1(state, self.state(), self.experience.can.lockstep)
        if state["stretch"] != self.stretch:
            self._stretch_to(state["stretch"])
        super().restore(state)
        self.tables = {name: Trees(*parts) for name, parts in state["tables"].items()}
        self.teacher.restore(state["teacher"])
        self.teacher.loop, self.teaching.fallback = self.experience.loop, state["fallback"]
        self.policy_iteration.values.restore(state["values"])
        self.progress, self._sketch = Progress(**state["progress"]), None
