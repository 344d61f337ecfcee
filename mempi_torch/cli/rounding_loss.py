"""What rounding to integers costs: both controllers drive the same episodes of the simulator."""

import runpy
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from mempi_torch.cli.configuration import composed, explained
from mempi_torch.cli.words import overridden_keys
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.envs.legacy import as_recorded
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.training.config import Config, typed
from mempi_torch.training.resume import resumed_config
from mempi_torch.training.software_in_loop import driven_returns, sampler_of
from mempi_torch.training.source import instantiated, randomized

_STEPS, _FEWEST_EPISODES = 100_000, 20
_TOLERATED = 0.01  # of the return
_OF_THE_RUN = {"env", "name", "randomize", "horizon", "discount", "batch", "evaluation_episodes"}
_CPU = torch.device("cpu")  # the controllers run there, one step at a time


def comparison_lines(
    integers: Rounded, folder: Path, overrides: Sequence[str], config_dir: Path | None
) -> list[str]:
    """folder: the policy's, whose config.yaml gives the simulator unless `overrides` name an env."""
    policy, named = integers.policy, overridden_keys(overrides)
    config = typed(Config, _settings(policy, folder, overrides, config_dir))
    with as_recorded(policy.training.get("source")):
        source = randomized(instantiated(config.env, config.name), config.randomize, config, _CPU)
    problem = Problem(source, config.horizon, config.discount, batch=config.batch)
    require(problem.log is None, "a log cannot be driven; name a simulator with env=NAME")
    for verb, ports in (("reads", "inputs"), ("commands", "actuators")):
        own, other = ([port.name for port in getattr(one.interface, ports)] for one in (policy, problem))
        require(own == other, f"the policy {verb} {own}, but this env has {other}")
    usual = min(config.evaluation_episodes, max(_STEPS // problem.horizon, _FEWEST_EPISODES))
    episodes = config.episodes if "episodes" in named else usual
    require(episodes >= 2, f"episodes must be at least 2, not {episodes}")

    with TemporaryDirectory() as scratch:
        original = runpy.run_path(str(export_policy(policy, "python", scratch)))["Controller"]
    before, after = (
        _returns(controller, problem, episodes, config.seed)
        for controller in (original, partial(IntegerController, integers))
    )
    change = after - before
    if change.mean() + _ci95(change) < -_TOLERATED * abs(before.mean()):
        warnings.warn(
            f"ROUNDING LOSES MORE THAN {_TOLERATED:.0%} OF THE RETURN; try a finer --scale, or floats",
            stacklevel=1,
        )
    share = f", {change.mean() / abs(before.mean()):+.2%}" if before.mean() else ""
    return [
        f"original  return {before.mean():.5g} +- {_ci95(before):.3g} "
        f"(95%, {episodes:,} episodes of {config.name})",
        f"integer   return {after.mean():.5g} +- {_ci95(after):.3g}; "
        f"on the same episodes, a change of {change.mean():+.3g} +- {_ci95(change):.3g}{share}",
    ]


def _settings(policy: Policy, folder: Path, overrides: Sequence[str], config_dir: Path | None) -> DictConfig:
    named = set(overridden_keys(overrides))
    if not named & {"env", "experiment"}:
        dotted = ", ".join(sorted(key for key in named if key.startswith(("env.", "randomize."))))
        require(not dotted, f"{dotted}: also say which simulator, with env=NAME")
        if (folder / "config.yaml").is_file():
            given = composed(overrides, config_dir)
            stored = resumed_config(OmegaConf.create({"resume": str(folder)}), [])
            OmegaConf.set_struct(given, False)
            given.update({key: stored.get(key, given[key]) for key in _OF_THE_RUN - named})
            return given
        require(
            "env" in policy.training, "no run's config.yaml lies beside it; name a simulator with env=NAME"
        )
        overrides = [f"env={policy.training['env']}", *overrides]
    try:
        given = composed(overrides, config_dir)
    except HydraException as error:
        raise MempiError(explained(error)) from error
    if policy.training.get("env") == given.name:
        given.update({key: policy.training.get(key) for key in {"horizon", "discount"} - named})
    return given


def _returns(controller: Callable[[], Any], problem: Problem, episodes: int, seed: int) -> np.ndarray:
    simulator, returns = problem.simulator if problem.model is None else sampler_of(problem.model), []
    with blaming("scoring"), threads_for(large=False):
        for first in range(0, episodes, problem.batch):
            controllers = [controller() for _ in range(min(problem.batch, episodes - first))]
            generator = generator_for(_CPU, seed, f"rounding {first}")
            returns += driven_returns(controllers, simulator, problem.horizon, problem.discount, generator)
    require(bool(np.isfinite(returns).all()), "the simulator gave a return that is not finite")
    return np.array(returns)


def _ci95(samples: np.ndarray) -> float:
    return float(1.96 * samples.std(ddof=1) / len(samples) ** 0.5)
