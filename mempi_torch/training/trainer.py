"""A learner's iterations, their history, and the policy and summary that come of them."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.learned_cells.usage import command_use
from mempi_torch.policy.captions import named_apart
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import follow
from mempi_torch.policy_iteration.learners.contract import Metrics, Settings
from mempi_torch.policy_iteration.learners.endurance import endurance_of
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.schedules import schedule_period
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.behaviour import AnyBehaviour, Behaviour, Rule
from mempi_torch.simulation.open_loop import open_loop
from mempi_torch.simulation.rollouts import Chunk, Rollouts
from mempi_torch.simulation.score import Endings, Score
from mempi_torch.simulation.wrappers.base import Wrapper, unwrapped
from mempi_torch.simulation.wrappers.doubted import Doubted
from mempi_torch.training import verdict
from mempi_torch.training.margins import EPISODE_SHARE, Trials, has_physical_commands
from mempi_torch.training.registry import learner_class

SUMMARY_VERSION = 1
_ITERATIONS_PER_HORIZON = 5  # on declared bins, which keeps the verdict to about a tenth of a run's time
_SLOW_TRIALS = 0.002  # of a slow simulator's steps in training, for each of about 50 variants of the plant
_SWITCH_STEPS, _SWITCH_EPISODES = 10_000, 200  # at most, behind `switch_rate` and `roughness`


class Trainer:
    """Knows nothing of files, so that the Python API and the command line share it."""

    def __init__(
        self,
        problem: Problem,
        algo: str,
        settings: Settings,
        options: Any = None,
        after_horizon: str = "repeat",
        ranks: Ranks | None = None,
    ) -> None:
        self.problem, self.algo, self.after_horizon = problem, algo, after_horizon
        learner = learner_class(algo, problem.log is not None, problem.interface.is_learned)
        self._clock = time.perf_counter()
        robust = _default_robust(problem) if settings.robust is None else settings.robust
        training = problem.for_training(settings.switch_cost, robust)
        self.learner = learner(training, replace(settings, robust=robust), options, ranks)
        schedule_period(getattr(self.learner.options, "schedule", "backward"), problem.horizon)
        if learner.samples:
            problem.rollouts.require_fits(settings.episodes)
        self.history: list[Metrics] = []
        self.final_returns: list[float] = []  # of the episodes behind a sampled `summary`
        self.seconds = time.perf_counter() - self._clock

    def start_clock(self) -> None:
        """`seconds` takes in all that happens from here on, logging and checkpoints too."""
        self._clock = time.perf_counter() - self.seconds
        self.learner.start_clock(self.seconds)

    @property
    def running_seconds(self) -> float:
        """`seconds`, and those of the iteration under way."""
        return time.perf_counter() - self._clock

    def step(self) -> Metrics:
        learner, began, steps_before = self.learner, time.perf_counter(), self.learner.simulator_steps
        metrics = learner.step()
        if steps := learner.simulator_steps - steps_before:
            metrics["speed/steps_per_second"] = steps / (time.perf_counter() - began)
        if learner.samples and self._exact_dynamics is not None:
            metrics["return/exact"] = follow(self._exact_dynamics, learner.table)[0]
        self.seconds = time.perf_counter() - self._clock
        self.history.append(
            {
                "iteration": learner.iteration,
                "seconds": self.seconds,
                "simulator_steps": learner.simulator_steps,
            }
            | metrics
        )
        return self.history[-1]

    def state(self) -> dict[str, Any]:
        return {"learner": self.learner.state(), "history": list(self.history), "seconds": self.seconds}

    def restore(self, state: dict[str, Any]) -> None:
        self.learner.restore(state["learner"])
        self.history, self.seconds = list(state["history"]), state["seconds"]
        self.start_clock()

    def policy(self, **origin: Any) -> Policy:
        """The best policy so far. `origin` is added to the record of how it was trained."""
        problem, learner = self.problem, self.learner
        seen: Tensor | None = learner.seen()
        if seen is None and self._exact_dynamics is not None:
            seen = follow(self._exact_dynamics, learner.table)[1] > 0
            seen = seen.any(0, keepdim=True) if learner.settings.stationary else seen
        training = {
            **origin,
            "algo": self.algo,
            "options": asdict(learner.options),
            **asdict(learner.settings),
            "iterations": learner.iteration,
            "horizon": problem.horizon,
            "discount": problem.discount,
        }
        if problem.time_step is not None:
            training["time_step"] = problem.time_step
        stationary, seen = learner.settings.stationary, None if seen is None else seen.cpu().clone()
        table, tree = learner.deployed()
        interface, tree = (
            (problem.interface, None) if tree is None else tree.to("cpu").pruned(problem.interface)
        )
        return Policy(table.cpu().clone(), interface, stationary, self.after_horizon, seen, training, tree)

    def summary(self, evaluation_episodes: int) -> dict[str, Any]:
        """The return is exact given a model, else from fresh episodes, else a log's estimate."""
        problem, learner, details = self.problem, self.learner, self.learner.details()
        result: dict[str, Any] = {"return": None, "return_kind": "estimate"}
        if self._exact_dynamics is not None:
            result = {"return": follow(self._exact_dynamics, learner.table)[0], "return_kind": "exact"}
        elif problem.log is None:
            endings = Endings(problem.horizon)
            score, self.final_returns = self.sampled(problem.rollouts, evaluation_episodes, endings.add)
            result = {"return": score.mean, "return_kind": "sampled", "return_ci95": score.ci95}
            result |= {"evaluation_episodes": score.episodes, "episode_length": score.steps / score.episodes}
            if problem.model is None:
                result["failed_share"] = endings.failed_share(score)
                result |= self._verdict(score, endings, details.get("return_by_phase", {}))
        table = learner.deployed()[0]
        if problem.log is None and learner.samples:
            episodes = min(evaluation_episodes, max(_SWITCH_STEPS // problem.horizon, 4), _SWITCH_EPISODES)
            with threads_for(large=False):
                result |= command_use(problem.rollouts, self._behaviour(), episodes, learner.settings.seed)
        if problem.model is not None:
            bound, kind = problem.bound
            result |= {"upper_bound": bound, "bound_kind": kind, "gap": max(0.0, bound - result["return"])}
        return {
            "format_version": SUMMARY_VERSION,
            "algo": self.algo,
            **result,
            "device": str(problem.device),
            "train_seconds": self.seconds,
            "simulator_steps": learner.simulator_steps,
            "iterations": learner.iteration,
            "stopped_by_minutes": learner.out_of_time and not learner.completed,
            "table_shape": list(table.shape),
            "cells": table.numel(),
            **details,
        }

    def _verdict(self, score: Score, endings: Endings, phases: dict[str, float]) -> dict[str, Any]:
        """Warn of each finding, and give the figures behind them."""
        problem, learner, seed = self.problem, self.learner, self.learner.settings.seed
        diagnosis, endurance = learner.diagnosis(), None
        try:
            with threads_for(large=False):
                baseline = open_loop(problem.rollouts, seed)
                if learner.settings.stationary:
                    most = None if learner.learns_cells else 1 + learner.iteration // _ITERATIONS_PER_HORIZON
                    endurance = endurance_of(
                        problem, self._behaviour(), baseline.random, learner.settings, most
                    )
        except MempiError as error:  # the table is still worth keeping
            warnings.warn(f"the table could not be judged, as {error}", stacklevel=1)
            return {}
        try:
            with threads_for(large=False):
                robustness = self._robustness(baseline.random, score.episodes)
        except MempiError as error:
            warnings.warn(f"the margins could not be measured, as {error}", stacklevel=1)
            robustness = {"margins": None}
        cut_short = learner.out_of_time or (learner.settings.iterations is not None and not learner.converged)
        actuators = named_apart(problem.interface.actuators, problem.interface.sensors)
        holding = list(verdict.on_holding(score, baseline, actuators, cut_short))
        thin: list[str] = []
        if robustness["margins"] and not holding and not cut_short:
            thin += verdict.on_margins(
                robustness["margins"],
                robustness["margins_in_words"],
                learner.settings.robust or 0,
                problem.interface,
            )
        for finding in (
            *verdict.on_endings(score, endings, baseline, problem.horizon),
            *holding,
            *verdict.on_teacher(score, baseline, diagnosis, phases, bool(problem.interface.filters)),
            *verdict.on_endurance(endurance, diagnosis.growing),
            *thin,
            *verdict.on_blow_ups(problem.blow_ups),
        ):
            warnings.warn(finding, stacklevel=1)
        lasting = endurance and endurance.lasting
        return {
            "random_return": baseline.random,
            "held_return": baseline.held,
            "lasting_share": lasting,
        } | robustness

    def _robustness(self, floor: float, scored: int) -> dict[str, Any]:
        """The margins, and the worst corner of the ranges. scored: the episodes behind the return."""
        problem, learner = self.problem, self.learner
        if not has_physical_commands(problem):
            return {"margins": None}
        episodes = EPISODE_SHARE * scored
        if problem.simulator.keeps_state or problem.simulator.max_batch:
            episodes = min(episodes, _SLOW_TRIALS * learner.simulator_steps / problem.horizon)
        trials = Trials(
            problem.rollouts, problem.ports, self._behaviour(), floor, episodes, learner.settings.seed
        )
        trained_on = learner.problem.simulator
        while isinstance(trained_on, Wrapper) and not isinstance(trained_on, Doubted):
            trained_on = trained_on.nominal
        doubt = trained_on.widths.ranges() if isinstance(trained_on, Doubted) else {}
        # A teacher that was stopped early has not met the whole of the ranges.
        return trials.margins() | (trials.worst_corner(doubt) if learner.has_table else {})

    def sampled(
        self, rollouts: Rollouts, episodes: int, watch: Callable[[Chunk], None] | None = None
    ) -> tuple[Score, list[float]]:
        """Episodes that chose nothing: the score of the best table, and each one's return."""
        generator = generator_for(self.problem.device, self.learner.settings.seed, "final evaluation")
        score, returns = Score(), []
        with threads_for(self.problem.is_large(episodes)):
            for chunk in rollouts.chunks(self._behaviour(), episodes, generator):
                score += Score.of(chunk)
                if watch is not None:
                    watch(chunk)
                returns += [] if chunk.returns is None else chunk.returns.tolist()
        return score, returns

    def _behaviour(self) -> AnyBehaviour:
        table, tree = self.learner.deployed()
        return Behaviour(table) if tree is None else Rule.of(tree, table)

    @cached_property
    def _exact_dynamics(self) -> Dynamics | None:
        model = self.problem.model
        if model is None:
            return None
        try:
            return exact_dynamics(model, self.problem.interface.memory, full_precision=True)
        except MempiError:  # a window too long to list can still be sampled
            return None


def _default_robust(problem: Problem) -> float:
    """A Gymnasium task is a benchmark, and no stand-in for a robot."""
    return float(problem.interface.is_learned and not isinstance(unwrapped(problem.simulator), GymSimulator))
