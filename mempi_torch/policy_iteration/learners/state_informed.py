"""State-informed policy iteration on a simulator: the paper's Algorithm 2."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from math import hypot, prod
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy_iteration.declared_bins.counting import Accumulator, count_chunk
from mempi_torch.policy_iteration.declared_bins.counts import Counts, Layout
from mempi_torch.policy_iteration.declared_bins.estimates import Estimates
from mempi_torch.policy_iteration.declared_bins.neighbours import full_table, safe_entry
from mempi_torch.policy_iteration.learners.contract import Learner, Metrics, Settings
from mempi_torch.policy_iteration.learners.endurance import (
    CALM,
    STRETCH,
    all_lasted,
    at_ceiling,
    long_rollouts,
)
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.learners.sweeping import swept_table
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.policy_iteration.search.budget import affords_search
from mempi_torch.policy_iteration.sweep import Sweep
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.contract import has_steady_rewards
from mempi_torch.simulation.rollouts import Chunk, Rollouts
from mempi_torch.simulation.score import Score, score_table

SEARCH_EFFORT = 0.3  # each time the data doubles, where discrete states make the estimates trustworthy
# Growth in the (s, a) tried. A distant goal is found before the score shows it, so growth is progress too.
_NEW_GROUND = 1.02  # a frontier that is moving adds more than this; rare corners of known ground add less
_NO_NEW_GROUND = 1.002  # below this even optimistic episodes found nothing, so waiting longer is pointless


class StateInformed(Learner):
    """
    newest: the latest iterate, which `table` follows unless it scores worse.
    stalled: the iterations since the score last rose. idle: the same, but new ground resets it too.
    endurance: the score of `table` on long episodes, once the horizon no longer tells tables apart.
    """

    Options = StateInformedOptions
    stored = ("newest", "kept_score", "record", "stalled", "idle", "endurance")

    def __init__(
        self, problem: Problem, settings: Settings, options: Any = None, ranks: Ranks | None = None
    ) -> None:
        super().__init__(problem, settings, options, ranks)
        simulator, interface = problem.simulator, problem.interface
        require(
            len(simulator.state_bins) > 0,
            f"{type(simulator).__name__} declares no state_bins; declare them, or use algo=observation_only",
        )
        schedule_period(self.options.schedule, problem.horizon)
        self.layout = Layout(
            prod(variable.bins for variable in simulator.state_bins),
            interface.columns // interface.memory_choices,
            interface.actions,
            problem.horizon,
            self.options.pool and simulator.time_invariant,
            self.options.pool and has_steady_rewards(simulator),
        )
        self._exact_states = all(variable.count is not None for variable in simulator.state_bins)
        self._by_state = (
            simulator.readings_follow_state
            and interface.memory.kind != "window"
            and len(interface.inputs) == len(interface.sensors)
        )
        self.counts = Counts.empty(self.layout, problem.device)
        self.table = self.newest = self.table + safe_entry(interface)
        self.kept_score: dict[str, Any] | None = None
        self.record: float | None = None
        self.stalled = self.idle = 0
        self.endurance: dict[str, Any] | None = None
        # Counts kept by stage have no place for the steps past the horizon.
        endures = settings.stationary and self.options.keep_best and self.options.pool
        self._long = long_rollouts(problem) if endures else None
        self._estimates: Estimates | None = None

    @property
    def estimates(self) -> Estimates:
        if self._estimates is None or self._estimates.counts is not self.counts:
            problem = self.problem
            self._estimates = Estimates(
                self.counts, problem.interface, problem.discount, self._by_state, self.options.unvisited
            )
        return self._estimates

    @torch.inference_mode()
    def iterate(self) -> Metrics:
        tried_before = len(self.counts.rewards.keys)
        behaviour = self._collect()
        seed = (self.settings.seed, self.iteration)
        table, metrics = swept_table(
            self.estimates, self.newest, self.options, self._effort(), self.settings.stationary, seed
        )
        table = self.ranks.from_leader(table)
        metrics["policy/changed_cells"] = int((table != self.newest).sum())
        self.newest, greedy = table, self.score(table)
        earlier, rose = self.kept_score, self._judge(greedy, behaviour)
        self._count_progress(rose, self.estimates.pairs_tried / max(tried_before, 1))
        self.converged |= earlier is not None and self._is_perfect([Score(**earlier), greedy], behaviour)
        return {"return/greedy": greedy.mean, "return/behaviour": behaviour.mean, **metrics}

    def _collect(self) -> Score:
        behaviour = self._behaviour()
        fresh = Accumulator(Counts.empty(self.layout, self.problem.device))
        self._estimates = None  # frees their memory
        score = self._count(self.collect(behaviour, with_states=True), fresh)
        if self._long is not None and self._falls_late():  # these reach the states in which the table fails
            episodes = self.ranks.share(self.settings.episodes // STRETCH)
            calm = Behaviour(self.newest, self.settings.epsilon / CALM)
            self._count(
                self._long.chunks(calm, episodes, self.generator("long", self.iteration), True), fresh
            )
        total = Accumulator(
            self.counts if self.options.keep_counts else Counts.empty(self.layout, self.problem.device)
        )
        for data in self.ranks.gather(fresh.total().to_data()):
            total.add(Counts.from_data(self.layout, data))
        self.counts = total.total()
        return score

    def _count(self, chunks: Iterator[Chunk], counts: Accumulator) -> Score:
        """Add this rank's chunks to `counts`. Returns the score of all ranks."""
        score = Score()
        for chunk in chunks:
            counts.add(count_chunk(chunk, self.layout, self.problem.interface))
            score += Score.of(chunk)
        return self.total(score)

    def _falls_late(self) -> bool:
        if self._long is None or self.endurance is None:
            return False
        return not all_lasted(Score(**self.endurance), self._long.horizon)

    def _endures(self) -> bool:
        """Whether the kept table has been tried on long episodes, and lasted in all."""
        return self.endurance is not None and not self._falls_late()

    def _behaviour(self) -> Behaviour:
        """Explore with optimism: at random to begin with, and towards the untried while the score stalls."""
        if self.options.optimism and self.iteration == 0:
            return Behaviour(self.newest, 1.0)
        if self.options.optimism and self.stalled and self.estimates.coverage < 1:
            return Behaviour(self._explorer(), self.settings.epsilon)
        return Behaviour(self.newest, self.settings.epsilon)

    def _explorer(self) -> Tensor:
        estimates, horizon = self.estimates, self.problem.horizon
        sweep = Sweep(replace(estimates.dynamics, unvisited="optimistic"), estimates.sweep(self.newest).rules)
        sweep.run(schedule_period("backward", horizon), 1)
        return full_table(sweep.tables[:, :, 0], estimates.columns, self.problem.interface)

    def _effort(self) -> float:
        if self.options.effort is not None:
            return self.options.effort
        data_doubled = (self.iteration + 1) & self.iteration == 0
        if not (data_doubled and self.options.keep_counts):
            return 0.0
        # Sweeps alone never start to use learned memory, and are already optimal where the state is seen.
        if self.problem.interface.memory_choices > 1:
            return SEARCH_EFFORT
        hidden = self._exact_states and (self.settings.stationary or not self.estimates.fully_observed)
        return SEARCH_EFFORT if hidden and affords_search(self.estimates.dynamics, SEARCH_EFFORT) else 0.0

    def _judge(self, score: Score, behaviour: Score) -> bool:
        """Keep the newest iterate unless it scores worse. True if it set a record."""
        kept = score if self.kept_score is None else Score(**self.kept_score)
        # With exact states the estimates converge, so only a clear loss outweighs having more data.
        margin = 3 * hypot(score.standard_error, kept.standard_error) if self._exact_states else 0.0
        rose = self.record is None or score.mean > self.record + 0.25 * score.standard_error
        if rose:
            self.record = score.mean
        if score.mean < kept.mean - margin and self.options.keep_best:
            return rose
        if score.mean != kept.mean:
            self.endurance = None
        if self._long is not None and at_ceiling(score, behaviour, self.problem.horizon):
            if not self._outlasts(self._long):
                return rose
            rose = True
        self.table, self.kept_score = self.newest, asdict(score)
        return rose

    def _outlasts(self, long: Rollouts) -> bool:
        """Whether the newest iterate beats the kept one on long episodes. If so, its score is noted."""
        if self._endures():
            return False
        episodes = self.ranks.share(max(self.settings.scoring_episodes // 2, 2))
        score = self.total(score_table(long, self.newest, episodes, self.generator("long score")))
        if self.endurance is not None and score.mean <= self.endurance["mean"]:
            return False
        self.endurance = asdict(score)
        return True

    def _is_perfect(self, scores: list[Score], behaviour: Score) -> bool:
        """Whether each step of these scores earned the best reward known, and long episodes last too."""
        horizon, rewards = self.problem.horizon, self.counts.rewards
        if len(self.counts.finals.keys) or not all(at_ceiling(x, behaviour, horizon) for x in scores):
            return False
        most = float(rewards.means.max()) * sum(self.problem.discount**t for t in range(horizon))
        lasts = self._long is None or self._endures()
        return lasts and min(score.mean for score in scores) >= (1 - 1e-6) * most

    def _count_progress(self, rose: bool, growth: float) -> None:
        """growth: the (s, a) tried, over those before this iteration."""
        # Bins blur the estimates, so more samples of the same ground are worth less than with exact states.
        refines = self._exact_states or self.problem.interface.memory_choices > 1 or self._falls_late()
        wear = 2 if self.stalled and growth < _NO_NEW_GROUND and not refines else 1
        self.stalled = 0 if rose else self.stalled + 1
        self.idle = 0 if rose or growth > _NEW_GROUND else self.idle + wear
        self.converged = (
            self.idle >= self.options.patience or self.iteration + 1 >= self.options.max_iterations
        )

    def seen(self) -> Tensor:
        return self.estimates.seen(self.settings.stationary)

    def details(self) -> dict[str, Any]:
        return {"coverage": self.estimates.coverage}

    def state(self) -> dict[str, Any]:
        return super().state() | {"counts": self.counts.to_data()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.counts = Counts.from_data(self.layout, state["counts"])
