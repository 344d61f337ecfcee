"""State-informed policy iteration on cells that are learned too. docs/method.md describes its phases."""

from dataclasses import asdict, fields, replace
from math import ceil, inf
from typing import Any, cast

import torch
from torch import Tensor

from mempi_torch.cells.action_values import ActionValues
from mempi_torch.cells.draft import Draft, cell_budget
from mempi_torch.cells.effort import CHEAP, COSTLY
from mempi_torch.cells.guide import Guide
from mempi_torch.cells.improvement import improvements
from mempi_torch.cells.progress import DONE, POLISH, SEARCH, SHAPE, Progress
from mempi_torch.cells.samples import LADDER, Samples, soft_samples
from mempi_torch.cells.scaling import Scaling
from mempi_torch.cells.streams import Segment, Streams
from mempi_torch.cells.traits import traits_of
from mempi_torch.cells.usage import sensor_importance
from mempi_torch.learners.contract import Learner, Metrics, Settings
from mempi_torch.learners.improvement import StateInformedOptions
from mempi_torch.learners.problem import Problem
from mempi_torch.policy.tree import Tree
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.score import Score, score_behaviour

_UPDATES = 10  # of the guide in one iteration, at least
_LONGEST_SEGMENT = 100  # steps of each episode between two updates
_FIRST_CELLS = 16  # the budget grows from here, so that early splits are placed on the table's own states
_POINTS = 32768  # that the splits are fitted to; several actuators get fewer, down to half
_SHAKE = 0.35  # standard deviations; see `Effort.shaken`


class LearnedCells(Learner):
    """
    draft: the latest table. best, best_score: the one to export, if any has been scored.
    points: [N, features], recent states of the guide and then of the tables.
    fallback: the guide as it was when it last matched its record.
    by_cells: [cells, return] of each table that was scored while they grew.
    """

    Options = StateInformedOptions
    learns_cells = True
    stored = ("points", "typical", "best_score", "by_cells", "fallback")

    def __init__(
        self, problem: Problem, settings: Settings, options: Any = None, ranks: Ranks | None = None
    ) -> None:
        super().__init__(problem, replace(settings, stationary=True), options, ranks)
        actuators, device = problem.interface.actuators, problem.device
        self.budget = cell_budget(settings.cells, problem.interface)
        for option in fields(self.options):
            require(
                option.name in ("patience", "max_iterations")
                or getattr(self.options, option.name) == option.default,
                f"algo.{option.name} applies to declared bins alone, and these cells are learned",
            )
        self.traits = traits = traits_of(problem.rollouts)
        effort, scale = COSTLY if traits.costly else CHEAP, max(1, settings.episodes // Settings.episodes)
        slots = min(settings.episodes, effort.slots * scale)
        self._samples = min(effort.samples * scale, slots * _LONGEST_SEGMENT)
        self._slots = min(ceil(slots / self.ranks.size), problem.batch)
        self._effort = effort
        self._counts = torch.tensor([len(actuator.values) for actuator in actuators], device=device)
        self.guide = Guide(problem.rollouts, traits, effort, self._shared("guide"))
        self.values = ActionValues(len(traits.input_names), actuators, self._shared("values"))
        self.progress, self.draft = Progress(), Draft.blank(traits.features, len(actuators), device)
        self.best: Draft | None = None
        self.best_score: dict[str, Any] | None = None
        self.fallback: dict[str, Any] | None = None
        self.points = torch.zeros(0, traits.features, device=device)
        self.typical = torch.zeros(3, len(problem.interface.sensors), device=device)
        self._sketch: Draft | None = None
        self.by_cells: list[list[float]] = []

    @torch.inference_mode()
    def iterate(self) -> Metrics:
        phases = {SEARCH: self._guide, POLISH: self._guide, SHAPE: self._shape}
        metrics = phases.get(self.progress.phase, self._improve)()
        self.converged, self._sketch = self.progress.phase == DONE, None
        if self.ranks.size > 1:  # so that the leader's checkpoint holds all that any rank knows
            self.restore(self.ranks.from_leader(self.state()))
        return metrics

    def _guide(self) -> Metrics:
        scaling, metrics = self._scaling, self._guided()
        if self.best is not None:
            self.best = self.best.rescaled(scaling, self._scaling)
        now, tries = self.progress, len(self.by_cells)
        if (
            now.near
            and now.phase == SEARCH
            and now.outruns(self._best_return, tries)
            and not self.time_is_up()
        ):
            metrics |= self._early_table()
        return metrics

    def _guided(self) -> Metrics:
        began, before, score = self.guide.state(), self.progress, self._practise()
        if score is None:
            return {}
        error = score.standard_error if score.episodes > 1 else 0.0
        ceiling = self.guide.best_reward * self.problem.horizon if self.traits.roams else -inf
        patience, most = self.options.patience * self._effort.patience, self.options.max_iterations
        self.progress = before.guided(score.mean, error, ceiling, patience, most, self._clock())
        if score.mean + error >= before.record:
            self.fallback = began
        elif self.progress.phase != SEARCH and before.has_collapsed(score.mean, error):
            self.guide.restore(self.fallback or began)
        return {"return/guide": score.mean}

    def _early_table(self) -> Metrics:
        """A small table from a guide that is already good, for a run that is stopped soon."""
        more = 4 if self.by_cells else 1  # where the smallest fell short
        cells = min(self.budget, _FIRST_CELLS * len(self._counts) * more)
        return self._tried(self._reshaped(self.draft, cells, thinning=4 // more))[1]

    def _tried(self, draft: Draft) -> tuple[bool, Metrics]:
        """Score, record and offer a newly shaped table. True if it made progress."""
        score = self._score(draft)
        self.by_cells = [*self.by_cells, [draft.cells, score.mean]]
        return self._offer(draft, score), {"return/greedy": score.mean, "policy/cells": draft.cells}

    def _practise(self) -> Score | None:
        """Update the guide for a horizon or more. Gives its score, unless time ran out before it had one."""
        guide, generator, shared = self.guide, self.generator("guide", self.iteration), self._shared("learn")
        streams = Streams(self.problem.rollouts, self.traits, self._slots, generator)
        guide.lost = self.progress.lost
        length = ceil(self._samples / (self._slots * self.ranks.size))
        updates, points, tallies = max(_UPDATES, ceil(self.problem.horizon / length)), [], []
        for update in range(updates):
            polish = self.progress.polish(update / updates, self._clock())
            segment = guide.explore(streams, length, polish, generator)
            guide.learn(segment, polish, self._pool, shared)
            points.append(self._points_of(segment, ceil(_POINTS / updates)))
            tallies.append(segment.tally()[: guide.whole_slots(self._slots)])
            if self.time_is_up():
                break
        self.points, self.typical = self._pool([torch.cat(points)])[0], streams.typical()
        totals, counts = self._pool([torch.stack(tallies).sum(0)])[0].T
        self.total(Score(steps=streams.steps))
        return Score.of_returns(totals / counts) if bool(counts.all()) else None

    def _shape(self) -> Metrics:
        """Move and add splits, so that on the table's own states it chooses as the guide would."""
        metrics: Metrics = {}
        if self.progress.done:
            samples = self._sample(self.draft, metrics)
            fresh = self._pool([self._points_of(samples.segment, _POINTS // 2)])[0]
            self.points = torch.cat([fresh, self._thinned(self.points, _POINTS - len(fresh))])
        cells = min(self.budget, _FIRST_CELLS * len(self._counts) * 4**self.progress.done)
        self.draft = self._reshaped(self.draft, cells)
        rose, scored = self._tried(self.draft)
        self.progress = self.progress.shaped(rose, cells < self.budget, self._best_return, self._clock())
        if self.progress.phase != SHAPE:
            self.values.critic.restore(self.guide.critic.state())
        return scored | metrics

    def _improve(self) -> Metrics:
        """The paper's step. As Q̂ is inexact, a change is kept only if it scores better."""
        assert self.best is not None
        metrics: Metrics = {}
        draft, scaling, rose = self.best, self.guide.scaling, False
        samples = self._sample(draft, metrics)
        self.values.fit(samples, scaling, self.guide.discount(1), self._pool, self._shared("fit"))
        for changed in improvements(draft, samples, self.values, scaling, self._pool):
            rose = self._offer(changed, self._score(changed), clearly=True)
            if self.best is changed or self.time_is_up():
                break
        metrics["policy/changed_cells"] = int((self.best.entries != draft.entries).sum())
        self.progress = self.progress.improved(rose)
        return {"return/greedy": self._best_return, "policy/cells": draft.cells, **metrics}

    def _sample(self, draft: Draft, metrics: Metrics) -> Samples:
        generator, problem = self.generator("sample", self.iteration), self.problem
        share = _POINTS / self.ranks.size
        enough = max(len(LADDER), ceil(share / problem.horizon)) if self.traits.costly else self._slots
        streams = Streams(problem.rollouts, self.traits, min(self._slots, enough), generator)
        length = max(problem.horizon, ceil(share / streams.slots))
        follow = draft.rule(self._scaling).choose
        samples = soft_samples(
            streams, follow, self._counts, self.settings.epsilon, problem.discount, length, generator
        )
        total, count = self._pool([samples.segment.tally()])[0].sum(0)
        metrics["return/behaviour"] = float(total / count)
        self.total(Score(steps=streams.steps))
        self.typical = streams.typical()
        return samples

    def _reshaped(self, draft: Draft, cells: int, thinning: int = 1) -> Draft:
        generator, scaling = self._shared("splits"), self._scaling
        points = self._thinned(self.points, _POINTS // thinning // min(2, len(self._counts)))
        shaken = points[: round(self._effort.shaken * len(points))]
        shaken += (
            torch.randn(shaken.shape, generator=generator, device=shaken.device) * _SHAKE * scaling.spread.T
        )
        standard, gains = (points - scaling.mean.T) * scaling.factor.T, self.guide.preferences(points)
        return draft.reshaped(standard, gains.contiguous(), cells, self.budget, generator)

    def _score(self, draft: Draft) -> Score:
        episodes, rule = self.ranks.share(self.settings.scoring_episodes), draft.rule(self._scaling)
        return self.total(score_behaviour(self.problem.rollouts, rule, episodes, self.generator("score")))

    def _offer(self, draft: Draft, score: Score, clearly: bool = False) -> bool:
        """Keep the better table. True if this one leads by more than chance would give, and by enough."""
        lead = score.mean - self._best_return
        if lead > score.standard_error / 2 or (lead >= 0 and not clearly):
            self.best, self.best_score = draft, asdict(score)
        return lead > max(score.standard_error / 2, self.progress.trifle)

    def _points_of(self, segment: Segment, count: int) -> Tensor:
        features = segment.inputs[..., : self.traits.features][segment.valid]
        return self._thinned(features, ceil(count / self.ranks.size))

    def _thinned(self, points: Tensor, count: int) -> Tensor:
        order = torch.randperm(len(points), generator=self._shared("thin"), device=points.device)
        return points[order[: max(count, 0)]]

    def _pool(self, parts: list[Tensor]) -> list[Tensor]:
        return [torch.cat(alike) for alike in zip(*self.ranks.gather(parts), strict=True)]

    def _shared(self, purpose: str) -> torch.Generator:
        """A random stream that is the same on all ranks."""
        return generator_for(self.problem.device, self.settings.seed, purpose, self.iteration)

    def _clock(self) -> float:
        """The share of `minutes` that is gone, by the leader's clock."""
        minutes = self.settings.minutes
        return 0.0 if minutes is None else self.ranks.from_leader(1 - self.seconds_left / (60 * minutes))

    @property
    def _best_return(self) -> float:
        return -inf if self.best_score is None else self.best_score["mean"]

    @property
    def _scaling(self) -> Scaling:
        return self.guide.scaling.first(self.traits.features)

    @property
    def has_table(self) -> bool:
        return self.best is not None

    def deployed(self) -> tuple[Tensor, Tree | None]:
        return self._kept().finished(self._scaling, self.typical)

    def _kept(self) -> Draft:
        """A run that stops while the guide is still learning gets a table sketched from it, unscored."""
        if self.best is None and self._sketch is None:
            with torch.inference_mode(), threads_for(large=False):
                self._sketch = self._reshaped(self.draft, self.budget)
        return self.best or cast(Draft, self._sketch)

    def details(self) -> dict[str, Any]:
        rule, episodes = self._kept().rule(self._scaling), max(4, self.settings.scoring_episodes // 8)
        with threads_for(large=False):
            lost = sensor_importance(self.problem.rollouts, rule, self.points, episodes, self.settings.seed)
        best_by_cells = {int(cells): value for cells, value in sorted(self.by_cells)}
        return {"return_by_cells": list(map(list, best_by_cells.items())), "sensor_importance": lost}

    def state(self) -> dict[str, Any]:
        drafts = {"draft": list(self.draft), "best": self.best and list(self.best)}
        parts = {
            "guide": self.guide.state(),
            "values": self.values.state(),
            "progress": asdict(self.progress),
        }
        return super().state() | drafts | parts

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.draft, self.best = Draft(*state["draft"]), state["best"] and Draft(*state["best"])
        self.guide.restore(state["guide"])
        self.values.restore(state["values"])
        self.progress, self._sketch = Progress(**state["progress"]), None
