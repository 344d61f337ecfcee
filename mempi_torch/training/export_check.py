"""Does the exported policy.py earn the return that the run reports?"""

import runpy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, cast

import numpy as np

from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.policy_iteration.learners.problem import Problem, Source
from mempi_torch.runtime.devices import derive_seed, generator_for
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.training.software_in_loop import driven_returns, sampler_of
from mempi_torch.training.trainer import Trainer

_STEPS, _FEWEST_EPISODES, _MOST_EPISODES = 10_000, 20, 200
_SHUFFLES = 20_000  # a sound export is accused in at most one run of so many
_ROUNDING = 1e-4  # relative; training adds float32 rewards, and an environment may add float64 ones
_UNCHECKED = dict.fromkeys(("export_agrees", "export_return", "export_return_ci95", "export_episodes"))


def last_check(
    export: Path, trainer: Trainer, summary: dict[str, Any], fresh: Callable[[], Source]
) -> dict[str, Any]:
    """The `export_*` entries of the summary. It warns, and never raises, so that the run's files are kept.

    fresh: gives a copy of the simulator that training has not stepped.
    """
    problem, seed = trainer.problem, trainer.learner.settings.seed
    if problem.log is not None:
        return dict(_UNCHECKED)
    most = min(_STEPS // problem.horizon, _MOST_EPISODES, len(trainer.final_returns) or _MOST_EPISODES)
    episodes, simulator = max(most, _FEWEST_EPISODES), _untouched(problem, fresh)
    try:
        with blaming("driving it"), threads_for(large=False):
            controller = runpy.run_path(str(export))["Controller"]
            earned = _earned(controller, simulator, problem, episodes, seed)
        require(bool(np.isfinite(earned).all()), "a return was not finite")
    except MempiError as error:
        warnings.warn(f"THE EXPORTED CONTROLLER COULD NOT BE RUN: {error}", stacklevel=2)
        return _UNCHECKED | {"export_agrees": False, "export_error": str(error)}
    mean, ci95 = float(np.mean(earned)), float(1.96 * np.std(earned, ddof=1) / len(earned) ** 0.5)
    expected = trainer.final_returns
    if not expected:  # an exact return says nothing of the spread
        rollouts = Rollouts(
            simulator, problem.interface, problem.horizon, problem.discount, problem.device, 256
        )
        expected = trainer.sampled(rollouts, 2 * episodes)[1]
    agrees = not means_differ(earned, expected, derive_seed(seed, "shuffles"))
    if not agrees:
        warnings.warn(
            f"THE EXPORTED CONTROLLER DOES NOT EARN THE REPORTED RETURN: policy.py got {mean:.5g} +- "
            f"{ci95:.3g} in a fresh environment, but training reported {summary['return']:.5g}. Do not "
            "deploy it. Look for readings in another order or scale, or for state that the environment "
            "keeps between episodes",
            stacklevel=2,
        )
    return dict(zip(_UNCHECKED, (agrees, mean, ci95, len(earned)), strict=True))


def means_differ(one: Sequence[float], other: Sequence[float], seed: int) -> bool:
    """A permutation test: no shuffle of the two samples puts their means as far apart as they are.

    Its rate of false alarms holds for any distribution. That of a t-test does not, when a rare failure or
    jackpot turns up in one sample alone.
    """
    pooled, stream = np.array([*one, *other], float), np.random.default_rng(seed)
    if abs(np.mean(one) - np.mean(other)) <= _ROUNDING * np.abs(pooled).mean() + 1e-7:
        return False
    pooled -= pooled.mean()
    distance = abs(pooled[: len(one)].sum()) * (1 - 1e-9)
    return all(abs(stream.choice(pooled, len(one), replace=False).sum()) < distance for _ in range(_SHUFFLES))


def spare_copy(source: Source, problem: Problem) -> Source:
    """To be taken before training. The source itself where no copy is needed, or none can be made."""
    if problem.model is not None or problem.log is not None or isinstance(source, GymSimulator):
        return source
    try:
        return deepcopy(source)
    except Exception:  # it holds a file, a lock or a device
        return source


def _earned(
    controller: Callable[[], Any], simulator: Simulator, problem: Problem, episodes: int, seed: int
) -> list[float]:
    if isinstance(simulator, GymSimulator):
        own_seed = derive_seed(seed, "last check")
        return simulator.drive(controller, episodes, own_seed, problem.horizon, problem.discount)
    generator, returns = generator_for(problem.device, seed, "last check"), []
    for first in range(0, episodes, problem.batch):
        controllers = [controller() for _ in range(min(problem.batch, episodes - first))]
        returns += driven_returns(controllers, simulator, problem.horizon, problem.discount, generator)
    return returns


def _untouched(problem: Problem, fresh: Callable[[], Source]) -> Simulator:
    if problem.model is not None:
        return sampler_of(problem.model)
    if not isinstance(problem.simulator, GymSimulator):  # which makes a new environment by itself
        with suppress(MempiError):  # there can be only one, as with a simulator that opens a port
            return cast(Simulator, fresh())
    return problem.simulator
