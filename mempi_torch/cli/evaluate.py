"""`mempi evaluate`: one score, or a robustness report over a grid of settings."""

import csv
import io
import re
from argparse import Namespace
from collections.abc import Sequence
from itertools import product
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from mempi_torch.cli.configuration import composed
from mempi_torch.cli.messages import printable
from mempi_torch.cli.words import as_typed, overridden_keys
from mempi_torch.policy.storage import load_policy
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import require
from mempi_torch.sysid.logs.episode_log import EpisodeLog
from mempi_torch.training.config import Config, typed
from mempi_torch.training.evaluation import Evaluation, evaluate
from mempi_torch.training.resume import version_1_settings
from mempi_torch.training.source import device_for, instantiated, randomized


def run(arguments: Namespace) -> None:
    policy = load_policy(arguments.policy)
    require(
        {"env", "experiment"} & set(overridden_keys(arguments.overrides)) != set(),
        f"say where to evaluate, such as env={policy.training.get('env', 'pendulum')}",
    )
    fixed, axes = _axes([as_typed(setting) for setting in arguments.overrides])
    points = list(product(*axes.values()))
    results = [
        _evaluated(
            policy, [*fixed, *(f"{key}={value}" for key, value in zip(axes, point, strict=True))], arguments
        )
        for point in points
    ]
    header = [*(key.lstrip("+") for key in axes), "return", "ci95", "episodes", "unseen_share"]
    if arguments.csv is not None:
        stream = io.StringIO()
        rows = [
            [*map(_inert, p), r.mean, r.ci95, r.episodes, r.unseen_share]
            for p, r in zip(points, results, strict=True)
        ]
        csv.writer(stream).writerows([map(_inert, header), *rows])
        write_atomically(arguments.csv, stream.getvalue())
    labels = [
        printable(" ".join(f"{key}={value}" for key, value in zip(header, point, strict=False)))
        for point in points
    ]
    width = max(map(len, labels))
    for label, result in zip(labels, results, strict=True):
        print(f"{label:<{width}}  {_described(result)}".lstrip())
    if len(results) > 1:
        means = [result.mean for result in results]
        print(
            f"mean {sum(means) / len(means):.7g}; worst {min(means):.7g} at {labels[means.index(min(means))]}"
        )


def _axes(overrides: Sequence[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The plain overrides, and the values of each that is a sweep in Hydra's syntax, such as env.g=8,10."""
    fixed, axes = [], {}
    for text, override in zip(
        overrides, OverridesParser.create().parse_overrides(list(overrides)), strict=True
    ):
        if override.is_sweep_override():
            require(override.is_discrete_sweep(), f"{text}: list the values, or use range(start,stop,step)")
            axes[override.get_key_element()] = list(override.sweep_string_iterator())
        else:
            fixed.append(text)
    return fixed, axes


def _evaluated(policy: Policy, overrides: list[str], arguments: Namespace) -> Evaluation:
    given, named = composed(overrides, arguments.config_dir), overridden_keys(overrides)
    if policy.training.get("env") == given.name:
        for key in ("horizon", "discount"):
            if key not in named and key in policy.training:
                given[key] = policy.training[key]
    config = typed(Config, given)
    episodes = config.episodes if "episodes" in named else config.evaluation_episodes
    implied = _implied_settings(policy, config.env)
    env = config.env | {key: value for key, value in implied.items() if f"env.{key}" not in named}
    source = instantiated(env, config.name)
    device = device_for(config.device, source, episodes, config.batch)
    source = randomized(source, config.randomize, config, device)
    require(
        not isinstance(source, EpisodeLog),
        "a policy cannot be evaluated on a log; give a simulator or a model",
    )
    assert not isinstance(source, EpisodeLog)
    # Runs of the command line know their env by name, and another one keeps its own horizon and discount.
    own = {
        key: getattr(source, key, None) if "env" in policy.training else None
        for key in ("horizon", "discount")
    }
    return evaluate(
        policy,
        source,
        episodes=episodes,
        horizon=config.horizon or own["horizon"],
        discount=own["discount"] if config.discount is None else config.discount,
        seed=config.seed,
        device=device,
        batch=config.batch,
    )


def _implied_settings(policy: Policy, env: dict[str, Any]) -> dict[str, Any]:
    """The keys of `env` that make it offer the readings and commands that the policy was trained with."""
    source, then = policy.training.get("source"), policy.training.get("env_config")
    if source is None and policy.tree is None:  # it is from the time of version 1 configs
        return version_1_settings(env)
    if not isinstance(then, dict) or then.get("_target_") != env["_target_"] or not version_1_settings(env):
        return {}
    keys = ("legacy", "cells", "hide", "changes") if then.get("id") == env.get("id") else ("legacy",)
    implied = {key: then[key] for key in keys if then.get(key) and not env.get(key)}
    return implied | ({"memory": "filters"} if policy.interface.memory.kind == "filters" else {})


def _described(result: Evaluation) -> str:
    certainty = f"+- {result.ci95:.3g} (95%, {result.episodes:,} episodes)" if result.episodes else "(exact)"
    unseen = "" if result.unseen_share is None else f", {result.unseen_share:.2%} of steps in unseen cells"
    lasted = 1.0 if result.lasted is None else result.lasted
    early = f"; episodes last {min(lasted, 0.999):.1%} of the horizon" if lasted < 1 else ""
    return f"return {result.mean:.{5 if result.episodes else 9}g} {certainty}{unseen}{early}"


def _inert(text: str) -> str:
    """Behind an apostrophe where a spreadsheet could take it for a formula."""
    return text if text[:1].isalpha() or re.fullmatch(r"-?[0-9.]+(e[-+]?[0-9]+)?", text) else f"'{text}"
