"""Scoring a saved policy on a simulator or a model, which may differ from the one it was trained on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from mempi_torch.models.model import Model
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.exact.dynamics import exact_dynamics
from mempi_torch.policy_iteration.exact.evaluation import exact_return, follow
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.open_loop import open_loop
from mempi_torch.simulation.rollouts import DEFAULT_BATCH
from mempi_torch.simulation.score import Endings, behaviour_of, score_policy
from mempi_torch.simulation.wrappers.base import unwrapped
from mempi_torch.training.margins import EPISODE_SHARE, Trials, has_physical_commands
from mempi_torch.training.source import device_for, source_record
from mempi_torch.training.values import converted


@dataclass(frozen=True)
class Evaluation:
    """
    ci95: half the width of the mean's 95% confidence interval.
    episodes: how many were sampled; 0 where the result is exact.
    unseen_share: the share of steps in cells that training never met. None if the policy has no record.
    lasted: the episodes' mean length over the horizon, below 1 if some end early. None on a model.
    failed_share: the share of episodes that end early without reaching a goal. None on a model.
    margins, margins_in_words: as in summary.json, if they were asked for.
    """

    mean: float
    ci95: float
    episodes: int
    unseen_share: float | None
    lasted: float | None = None
    failed_share: float | None = None
    margins: dict[str, Any] | None = None
    margins_in_words: dict[str, str] | None = None


def evaluate(
    policy: Policy,
    source: Simulator | Model,
    *,
    episodes: int = 1000,
    horizon: int | None = None,
    discount: float | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    batch: int = DEFAULT_BATCH,
    margins: bool = False,
) -> Evaluation:
    """The policy bins the simulator's readings and commands it exactly as its exports would.

    horizon, discount: by default those of training, on the kind of source that it used; else the source's.
    """
    require(isinstance(policy, Policy), f"policy must be a Policy, not a {type(policy).__name__}")
    require(
        isinstance(source, Simulator | Model),
        f"a policy is evaluated on a simulator or a model, not on a {type(source).__name__}",
    )
    episodes, batch = converted(episodes, int, "episodes"), converted(batch, int, "batch")
    require(episodes >= 2, f"episodes must be at least 2, not {episodes}")
    seed, trained = converted(seed, int, "seed"), _as_trained(policy, source)
    horizon = converted(trained.get("horizon") if horizon is None else horizon, int | None, "horizon")
    discount = converted(trained.get("discount") if discount is None else discount, float | None, "discount")
    problem = Problem(source, horizon, discount, None, device_for(device, source, episodes, batch), batch)
    require(
        not converted(margins, bool, "margins") or has_physical_commands(problem),
        "margins need a simulator with physical commands, and these commands are only choices",
    )
    if problem.model is not None:
        return Evaluation(
            exact_return(policy, problem.model), 0.0, 0, _exact_unseen_share(policy, problem.model)
        )
    former = getattr(unwrapped(problem.simulator), "former_names", {})
    _require_same_wiring("reads", policy.interface.inputs, problem.interface.inputs, former)
    _require_same_wiring("commands", policy.interface.actuators, problem.interface.actuators, former)
    rollouts, endings, found = problem.rollouts_of(policy.interface), Endings(problem.horizon), {}
    with threads_for(problem.is_large(episodes)):
        generator = generator_for(problem.device, seed, "evaluate")
        score = score_policy(rollouts, policy, episodes, generator, endings)
        if margins:
            behaviour, floor = behaviour_of(policy, rollouts), open_loop(rollouts, seed).random
            found = Trials(
                rollouts, problem.ports, behaviour, floor, EPISODE_SHARE * episodes, seed
            ).margins()
    return Evaluation(
        score.mean,
        score.ci95,
        score.episodes,
        None if policy.seen is None else score.unseen_share,
        score.steps / score.episodes / problem.horizon,
        endings.failed_share(score),
        found.get("margins"),
        found.get("margins_in_words"),
    )


def _as_trained(policy: Policy, source: Simulator | Model) -> dict[str, Any]:
    """Training's horizon and discount, unless this source is of another kind or was built with others."""
    then, now = policy.training.get("source"), source_record(source)
    if not isinstance(then, dict) or then.get("kind") != now["kind"]:
        return {}
    return {key: policy.training.get(key) for key in ("horizon", "discount") if then.get(key) == now[key]}


def _exact_unseen_share(policy: Policy, model: Model) -> float | None:
    if policy.seen is None:
        return None
    rows = [policy.row_at(stage) or 0 for stage in range(model.horizon)]
    dynamics = exact_dynamics(model, policy.interface.memory, full_precision=True)
    visits = follow(dynamics, policy.table[rows].to(model.device))[1].cpu()
    return float(visits[~policy.seen.expand_as(policy.table)[rows]].sum() / visits.sum())


def _require_same_wiring(
    verb: str, ours: Sequence[Sensor | Actuator], theirs: Sequence[Sensor | Actuator], former: dict[str, str]
) -> None:
    own, other = [former.get(port.name, port.name) for port in ours], [port.name for port in theirs]
    require(own == other, f"the policy {verb} {own}, but this env has {other}")
    for mine, its in zip(ours, theirs, strict=True):
        for detail in ("labels", "unit"):
            expected, found = getattr(mine, detail), getattr(its, detail)
            require(
                expected == found or not expected or not found,
                f"{mine.name!r} has the {detail} {expected!r} in the policy, but {found!r} in this env",
            )
