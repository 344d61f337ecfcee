"""A learner's iterations, their history, and the policy and summary that come of them."""

import time
from dataclasses import asdict
from functools import cached_property
from typing import Any

from torch import Tensor

from mempi_torch.devices import generator_for
from mempi_torch.errors import MempiError, require
from mempi_torch.learners.contract import Metrics, Settings
from mempi_torch.learners.problem import Problem
from mempi_torch.learners.registry import learner_class
from mempi_torch.models.dynamics import exact_dynamics
from mempi_torch.models.evaluation import follow
from mempi_torch.policy.table import AFTER_HORIZON, Policy
from mempi_torch.ranks import Ranks
from mempi_torch.simulation.score import score_table
from mempi_torch.sweeps.dynamics import Dynamics
from mempi_torch.threads import threads_for

SUMMARY_VERSION = 1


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
        require(
            after_horizon in AFTER_HORIZON,
            f"after_horizon must be one of {', '.join(AFTER_HORIZON)}, not {after_horizon!r}",
        )
        self.problem, self.algo, self.after_horizon = problem, algo, after_horizon
        learner = learner_class(algo, offline=problem.log is not None)
        self._clock = time.perf_counter()
        self.learner = learner(problem, settings, options, ranks)
        if learner.samples:
            problem.rollouts.require_fits(settings.episodes)
        self.history: list[Metrics] = []
        self.seconds = time.perf_counter() - self._clock

    def start_clock(self) -> None:
        """`seconds` takes in all that happens from here on, logging and checkpoints too."""
        self._clock = time.perf_counter() - self.seconds
        self.learner.start_clock(self.seconds)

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
        return Policy(
            learner.table.cpu().clone(), problem.interface, stationary, self.after_horizon, seen, training
        )

    def summary(self, evaluation_episodes: int) -> dict[str, Any]:
        """The return is exact given a model, else from fresh episodes, else a log's estimate."""
        problem, learner = self.problem, self.learner
        result: dict[str, Any] = {"return": None, "return_kind": "estimate"}
        if self._exact_dynamics is not None:
            result = {"return": follow(self._exact_dynamics, learner.table)[0], "return_kind": "exact"}
        elif problem.log is None:
            generator = generator_for(problem.device, learner.settings.seed, "final evaluation")
            with threads_for(problem.is_large(evaluation_episodes)):
                score = score_table(problem.rollouts, learner.table, evaluation_episodes, generator)
            result = {"return": score.mean, "return_kind": "sampled", "return_ci95": score.ci95}
            result["evaluation_episodes"] = score.episodes
        if problem.model is not None:
            bound, kind = problem.bound
            result |= {"upper_bound": bound, "bound_kind": kind, "gap": max(0.0, bound - result["return"])}
        return {
            "format_version": SUMMARY_VERSION,
            "algo": self.algo,
            **result,
            "train_seconds": self.seconds,
            "simulator_steps": learner.simulator_steps,
            "iterations": learner.iteration,
            "stopped_by_minutes": learner.out_of_time and not learner.completed,
            "table_shape": list(learner.table.shape),
            **learner.details(),
        }

    @cached_property
    def _exact_dynamics(self) -> Dynamics | None:
        model = self.problem.model
        if model is None:
            return None
        try:
            return exact_dynamics(model, self.problem.interface.memory, full_precision=True)
        except MempiError:  # a window too long to list can still be sampled
            return None
