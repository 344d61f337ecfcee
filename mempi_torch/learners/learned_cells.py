"""State-informed policy iteration on cells that are learned too. docs/method.md describes its phases."""

from collections.abc import Callable
from dataclasses import asdict, fields, replace
from itertools import compress
from math import ceil, inf
from typing import Any, cast

import torch
from torch import Tensor

from mempi_torch.cells.experience import POINTS, Experience, in_groups
from mempi_torch.cells.memory_gain import value_revealed
from mempi_torch.cells.policy_iteration import FIRST_LENGTH, PolicyIteration
from mempi_torch.cells.scoring import Outcomes
from mempi_torch.cells.selection import merits, smallest_within_noise, sure_leads
from mempi_torch.cells.trees import DEFAULT_CELLS, Trees, cell_budget, following
from mempi_torch.cells.usage import sensor_importance
from mempi_torch.kernels.heap import keep_freed_memory
from mempi_torch.learners.contract import Learner, Metrics, Settings
from mempi_torch.learners.endurance import STRETCH, Endurance, endurance_of
from mempi_torch.learners.improvement import StateInformedOptions
from mempi_torch.learners.migration import from_version_1
from mempi_torch.learners.phases import ANNEAL, DISTIL, DONE, FORGET, IMPROVE, SEARCH, SEARCH_TIME, Progress
from mempi_torch.learners.problem import Problem
from mempi_torch.networks.scaling import Scaling
from mempi_torch.policy.tree import Tree
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.collector import Choice, Segment
from mempi_torch.simulation.objective import Objective, price_of_change
from mempi_torch.simulation.open_loop import open_loop
from mempi_torch.simulation.score import Score
from mempi_torch.teacher.distillation import (
    FEWEST_GROWN,
    FIRST_CELLS,
    MEAN,
    MODE,
    Distillation,
    network_choice,
)
from mempi_torch.teacher.hyperparameters import FAST_SIMULATOR, SLOW_SIMULATOR, for_horizon
from mempi_torch.teacher.ppo import Teacher
from mempi_torch.teacher.practice import practise

_LONGEST_SEGMENT = 100  # steps of each episode between two updates
_CLEARLY_REVEALED = 0.1  # see `value_revealed`
_UNSETTLED = 0.15  # of the way from the reward of random commands to the best
_FOR_LASTING = 0.01  # of the gain, which a table may give up to do without a reading that only grows
_FAR_BEHIND = 0.08  # of the gain; a table that trails its teacher by more draws a warning
_LONGEST_STRETCHED = 2000  # steps


class LearnedCells(Learner):
    """
    tables: `best`, the one to export; `copy`, what policy iteration began with; `largest`, the copy to grow.
    points: [N, features], recent states of the teacher and then of the tables.
    fallback: the teacher as it was when it last matched its record. target: what of it is copied.
    stretch: how many times the problem's horizon its episodes last. drifting: [features] bool.
    price: of a change of command. length: of the next move of the splits.
    by_cells: [cells, return] of each copy that was scored. revealed: see `value_revealed`.
    """

    Options = StateInformedOptions
    learns_cells = True
    stored = (
        "points",
        "typical",
        "by_cells",
        "fallback",
        "target",
        "price",
        "length",
        "revealed",
        "stretch",
        "drifting",
        "endurance",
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
        self.stretch = 1
        self.experience = experience = self._experience()
        self.can, features = experience.can, experience.loop.feature_count
        tuning = for_horizon(SLOW_SIMULATOR, problem.horizon) if self.can.keeps_state else FAST_SIMULATOR
        scale = max(1, settings.episodes // Settings.episodes)
        slots = min(settings.episodes, tuning.slots * scale)
        self._slots = min(ceil(slots / self.ranks.size), problem.batch)
        self._length = ceil(
            min(tuning.samples * scale, slots * _LONGEST_SEGMENT) / (self._slots * self.ranks.size)
        )
        self.teacher = Teacher(experience.loop, self.can, tuning, experience.shared("guide"))
        self.policy_iteration = PolicyIteration(experience, self.budget)
        self._blank, self.progress = Trees.blank(features, len(interface.actuators), device), Progress()
        self.tables: dict[str, Trees] = {}
        self.target, self.price, self.length, self.revealed = MODE, 0.0, FIRST_LENGTH, 0.0
        self.fallback: dict[str, Any] | None = None
        self.points = torch.zeros(0, features, device=device)
        self.typical = torch.zeros(3, len(interface.sensors) + len(interface.filters), device=device)
        self.by_cells: list[list[float]] = []
        self.drifting = torch.zeros(features, dtype=torch.bool, device=device)
        self._sketch: Trees | None = None
        keep_freed_memory()

    def _experience(self) -> Experience:
        problem, settings = self.problem, self.settings
        rollouts = (
            problem.rollouts if self.stretch == 1 else problem.rollouts_of(problem.interface, self.stretch)
        )
        return Experience(rollouts, self.ranks, settings.seed, settings.epsilon, settings.scoring_episodes)

    @torch.inference_mode()
    def iterate(self) -> Metrics:
        self.experience.iteration, self.experience.steps = self.iteration, 0
        phases = {SEARCH: self._teach, ANNEAL: self._teach, DISTIL: self._distil, FORGET: self._forget}
        metrics = phases.get(self.progress.phase, self._improve)()
        self.total(Score(steps=self.experience.steps))
        if self.progress.phase == DONE and not self.converged:
            self._try_endurance()
        self.converged, self._sketch = self.progress.phase == DONE, None
        if self.ranks.size > 1:  # so that the leader's checkpoint holds all that any rank knows
            self.restore(self.ranks.from_leader(self.state()))
        return metrics

    def _teach(self) -> Metrics:
        teacher, experience, horizon = self.teacher, self.experience, self.experience.rollouts.horizon
        if self.progress.floor == inf:
            blind = self.ranks.from_leader(list(open_loop(experience.rollouts, self.settings.seed)))
            self.progress, experience.steps = replace(self.progress, floor=blind[0], held=blind[1]), blind[-1]
        teacher.least = self.progress.held / horizon if self.progress.blind else None
        began, before, scaling, teacher.lost = (
            teacher.state(),
            self.progress,
            self._scaling,
            self.progress.lost,
        )
        score, self.points, self.typical, roughness = practise(
            teacher,
            experience,
            self._slots,
            self._length,
            self.price,
            lambda part: before.annealed(part, self._clock()),
            self.time_is_up,
        )
        if score is not None:
            error = score.standard_error if score.episodes > 1 else 0.0
            patience, most = (
                ceil(self.options.patience * teacher.tuning.patience),
                self.options.max_iterations,
            )
            self.progress = before.taught(score.mean, error, self._ceiling, patience, most, self._clock())
            self.price = price_of_change(self.settings.smooth, self.progress.gain, horizon, roughness)
            if score.mean + error >= before.record:
                self.fallback = began
            elif self.progress.phase != SEARCH and before.has_collapsed(score.mean, error):
                teacher.restore(self.fallback or began)
            self._look_further(before)
        self.tables = {name: trees.rescaled(scaling, self._scaling) for name, trees in self.tables.items()}
        return {} if score is None else {"return/guide": score.mean}

    def _look_further(self, before: Progress) -> None:
        """Where effort costs and the reward is far off, a teacher soon learns to do nothing, and stays there.

        So a search that ends like that is begun once more, blind to costs until it finds something better.
        """
        now, most = self.progress, self.options.max_iterations
        if now.blind and not (now.is_idle and now.phase == SEARCH):
            self.progress = replace(now, blind=False)
        elif now.blind is None and now.is_idle and (before.phase, now.phase) == (SEARCH, ANNEAL):
            if now.spent >= most / 2 or self._clock() >= SEARCH_TIME / 2:
                return
            self.teacher = Teacher(
                self.experience.loop, self.can, self.teacher.tuning, self.experience.shared("again")
            )
            self.progress, self.fallback = Progress(floor=now.floor, held=now.held, blind=True), None

    def _try_endurance(self) -> None:
        """A table that falls soon after the horizon is learned again, once, on longer episodes."""
        rule, seed = Rule(self._follow(self.tables["best"])), self.settings.seed
        found = (
            None
            if self.time_is_up()
            else endurance_of(self.problem, rule, self.progress.floor / self.stretch, seed)
        )
        self.endurance = self.ranks.from_leader(found and list(found))
        stretch = min(STRETCH, _LONGEST_STRETCHED // self.problem.horizon)
        can_retry = self.stretch == 1 < stretch and self.can.restarts and self._clock() < SEARCH_TIME / 2
        if self.endurance and Endurance(*self.endurance).falls and can_retry:
            self.progress, self.tables = Progress(blind=False), {"best": self.tables["best"]}
            self.fallback, self.endurance, self.by_cells = None, None, []
            self._stretch_to(stretch)

    def _stretch_to(self, stretch: int) -> None:
        self.stretch = stretch
        self.experience = self._experience()
        self.teacher.loop, self.policy_iteration = (
            self.experience.loop,
            PolicyIteration(self.experience, self.budget),
        )

    def _distil(self) -> Metrics:
        """A round of DAgger, which ends with the smallest table that is as good as any."""
        experience, done, slow = self.experience, self.progress.done, self.can.keeps_state
        if not done:
            self._choose_target()
        elif slow:  # its few episodes differ too much from one iteration to the next
            network = experience.score([network_choice(self.teacher, self.target)]).returns.mean()
            self.progress = replace(self.progress, network=float(network))
        follow = self._follow(self.tables["best"]) if done else network_choice(self.teacher, self.target)
        samples, behaviour = experience.sample(follow, more_starts=slow)
        fresh = self.ranks.pool([experience.points(samples.segment, POINTS // 2)])[0]
        self.points = torch.cat([fresh, experience.thinned(self.points, POINTS - len(fresh))])
        self.typical, self.drifting = experience.typical(samples.segment), experience.growing(samples.segment)
        if not (done or self.problem.interface.filters) and self._never_settles(samples.segment):
            self.revealed = value_revealed(
                experience, samples.segment, self.teacher.critic, self.teacher.standard
            )

        copying, actuators = Distillation(self.teacher, experience, self.points), len(experience.counts)
        top = min(self.budget, FIRST_CELLS * actuators * 2 ** (done + 2 * slow))
        if top >= FEWEST_GROWN * actuators:
            made = copying.ladder(self.tables.get("largest", self._blank), self.target, top, 3 if slow else 5)
            self.tables = self.tables | {"largest": made[0]}
        else:  # which of so few cells' many arrangements works is a matter of luck, so several are tried
            starts = [self._blank, self.tables["best"]] if done else [self._blank]
            made = [t for start in starts for way in (MEAN, MODE) for t in copying.ladder(start, way, top, 2)]
        lead = self._keep_smallest(made, lambda trees: trees.cells)
        self.progress = self.progress.distilled(lead, top < self.budget, self._clock())
        if self.progress.phase == FORGET and not (self.problem.interface.filters or self.drifting.any()):
            self._begin_improving()
        return self._table_metrics() | {"return/behaviour": behaviour}

    def _never_settles(self, segment: Segment) -> bool:
        """Whether the later half of the episodes earns well below the best reward, or is not reached."""
        horizon, best = self.experience.rollouts.horizon, self.teacher.best_reward
        late = segment.valid & (segment.ages >= horizon // 2)
        shortfall = best - float(segment.rewards[late].mean())
        return float(late.float().mean()) < 0.25 or shortfall > _UNSETTLED * (
            best - self.progress.floor / horizon
        )

    def _choose_target(self) -> None:
        outcomes = self.experience.score([network_choice(self.teacher, way) for way in (MEAN, MODE)])
        best = int(merits(outcomes, self.price).mean(0).argmax())
        self.target = (MEAN, MODE)[best]
        self.progress = replace(self.progress, network=float(outcomes.returns[:, best].mean()))

    def _forget(self) -> Metrics:
        """Leave out the readings that only grow, and then the filters, as far as that loses nothing."""
        copying = Distillation(self.teacher, self.experience, self.points)
        if self.drifting.any():
            made = copying.without(self.tables["best"], self.target, self.drifting, [0])
            self._keep_smallest(made, lambda trees: int(trees.weighed[self.drifting].sum()), _FOR_LASTING)
        if self.problem.interface.filters:
            made = copying.with_fewer_filters(self.tables["best"], self.target)
            self._keep_smallest(made, lambda trees: int(trees.weighed.sum()))
        self._begin_improving()
        return self._table_metrics()

    def _begin_improving(self) -> None:
        self.tables, self.progress = (
            dict.fromkeys(("best", "copy"), self.tables["best"]),
            self.progress.entering(IMPROVE),
        )
        self.policy_iteration.values.critic.restore(self.teacher.critic.state())

    def _improve(self) -> Metrics:
        before, objective = self.tables["best"], Objective(self.teacher.discount(1), self.price)
        step = self.policy_iteration.step(
            before, self.teacher.standard, objective, self.length, self.progress.gain, self.progress.done
        )
        self.length, self.typical = step.length, self.experience.typical(step.samples.segment)
        self._keep(step.table, step.outcomes)
        self.progress = self.progress.improved(step.lead, patient=self.can.branches)
        same_cells = len(step.table.entries) == len(before.entries)
        changed = (
            int((step.table.entries != before.entries).sum())
            if same_cells
            else abs(step.table.cells - before.cells)
        )
        return self._table_metrics() | {"return/behaviour": step.behaviour, "policy/changed_cells": changed}

    def _keep_smallest(self, made: list[Trees], size: Callable[[Trees], int], spare: float = 0) -> float:
        """Of these and the best so far. Returns its sure lead over that one.

        spare: the share of the gain that may be given up beyond the noise.
        """
        earlier = [self.tables["best"]] if self.has_table else []
        tables, outcomes = self.experience.compare([*earlier, *made], self._scaling)
        scores, returns = merits(outcomes, self.price), outcomes.returns.mean(0).tolist()
        chosen = smallest_within_noise(scores, list(map(size, tables)), self.progress.gain, spare)
        self.by_cells = [*self.by_cells, *([t.cells, mean] for t, mean in zip(tables, returns, strict=True))]
        self._keep(tables[chosen], outcomes.of(chosen))
        return float(sure_leads(scores)[chosen]) if earlier else inf

    def _keep(self, trees: Trees, outcomes: Outcomes) -> None:
        mean, changes, steps = (float(part.mean()) for part in outcomes)
        self.tables, self.progress = self.tables | {"best": trees}, replace(self.progress, table=mean)
        # With half of `smooth` still to spare, it pays as if the table were calm already.
        smooth, gain = self.settings.smooth, self.progress.gain
        roughness = 0.0 if self.progress.network - mean < smooth * gain / 2 else changes / steps
        self.price = price_of_change(smooth, gain, steps, roughness)

    def _table_metrics(self) -> Metrics:
        return {"return/greedy": self.progress.table, "policy/cells": self.tables["best"].cells}

    def _follow(self, trees: Trees) -> Choice:
        return following([trees], self._scaling)

    def _clock(self) -> float:
        """The share of `minutes` that is gone, by the leader's clock."""
        minutes = self.settings.minutes
        return 0.0 if minutes is None else self.ranks.from_leader(1 - self.seconds_left / (60 * minutes))

    @property
    def _ceiling(self) -> float:
        return self.teacher.best_reward * self.experience.rollouts.horizon if self.can.restarts else -inf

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
        if not self.has_table and self._sketch is None:
            self.experience.iteration, cells = self.iteration, 2 * FIRST_CELLS * len(self.experience.counts)
            with torch.inference_mode(), threads_for(large=False):
                copying = Distillation(self.teacher, self.experience, self.points)
                self._sketch = copying.ladder(self._blank, MODE, min(self.budget, cells), 1)[0]
        return self.tables.get("best") or cast(Trees, self._sketch)

    @torch.inference_mode()
    def details(self) -> dict[str, Any]:
        """The phases are scored afresh, on the same episodes."""
        best, episodes, experience = self._kept(), self.settings.scoring_episodes, self.experience
        phases = {"network": network_choice(self.teacher, self.target)}
        phases["copy"] = self._follow(self.tables.get("copy", best))
        if "copy" in self.tables:
            phases["policy_iteration"] = self._follow(best)
        experience.iteration, rule = self.iteration, Rule(self._follow(best))
        with threads_for(large=False):
            own = (
                self.experience
                if self.stretch == 1
                else Experience(self.problem.rollouts, self.ranks, self.settings.seed, 0, 2)
            )
            returns = own.outcomes(list(phases.values()), in_groups, episodes).returns.mean(0).tolist()
            lost = sensor_importance(
                self.problem.rollouts, rule, self.points, max(4, episodes // 8), self.settings.seed
            )
        best_by_cells = {int(cells): value for cells, value in sorted(self.by_cells)}
        return {
            "return_by_phase": dict(zip(phases, returns, strict=True)),
            "return_by_cells": list(map(list, best_by_cells.items())),
            "sensor_importance": lost,
        }

    def findings(self, earned: float) -> list[str]:
        now, found = self.progress, []
        network, gain, taught = now.network / self.stretch, now.gain / self.stretch, now.latest / self.stretch
        unseen = self.revealed >= _CLEARLY_REVEALED
        if now.network > -inf and taught - max(network, earned) > _FAR_BEHIND * 3 * gain and not now.is_idle:
            remedy = "add a sensor for it" if self.problem.interface.filters else "train with memory=filters"
            found.append(
                f"the teacher earns {taught:.4g} only by acting at random, and the table {earned:.4g}, so "
                f"the readings lack something that the task needs, such as a speed; {remedy}"
            )
        elif unseen:
            found.append(
                "the readings hide much that the reward depends on, such as a speed or a late command, and "
                "past readings reveal it; train with memory=filters"
            )
        if network - earned > _FAR_BEHIND * gain and not now.is_idle:
            remedy = "raise cells" if self.budget < DEFAULT_CELLS else "try another seed, or more cells"
            found.append(
                f"the table earns {earned:.4g}, well below the {network:.4g} of its teacher, whose choices "
                f"it cannot follow with {self._kept().cells} cells; {remedy}"
            )
        return found

    def growing(self) -> list[str]:
        interface, leans = self.problem.interface, (self._kept().weighed & self.drifting).tolist()
        listed = self.problem.rollouts.features.listed
        return [interface.sensors[feature.sensor].name for feature in compress(listed, leans)]

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "tables": {name: list(trees) for name, trees in self.tables.items()},
            "teacher": self.teacher.state(),
            "values": self.policy_iteration.values.state(),
            "progress": asdict(self.progress),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if "guide" in state:
            state = from_version_1(state, self.state(), self.can.lockstep)
        if state["stretch"] != self.stretch:
            self._stretch_to(state["stretch"])
        super().restore(state)
        self.tables = {name: Trees(*parts) for name, parts in state["tables"].items()}
        self.teacher.restore(state["teacher"])
        self.policy_iteration.values.restore(state["values"])
        self.progress, self._sketch = Progress(**state["progress"]), None
