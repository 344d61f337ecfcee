"""`mempi evaluate`: one score, or a robustness report over a grid of settings."""

import csv
import io
import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from mempi_torch.cli.configuration import composed
from mempi_torch.cli.messages import printable
from mempi_torch.cli.project import run_folder_of
from mempi_torch.cli.words import as_typed, groups, overridden_keys, parsed
from mempi_torch.envs.legacy import as_recorded
from mempi_torch.policy.storage import load_policy
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import require
from mempi_torch.sysid.logs.episode_log import EpisodeLog
from mempi_torch.training.config import Config, typed
from mempi_torch.training.evaluation import Evaluation, evaluate
from mempi_torch.training.report.outcome import margin_rows, percent
from mempi_torch.training.resume import flattened, stored_config, version_1_settings
from mempi_torch.training.source import device_for, instantiated, randomized


def run(arguments: Namespace) -> None:
    policy = load_policy(arguments.policy)
    names_an_env = {"env", "experiment"} & set(overridden_keys(arguments.overrides))
    arguments.own_run = None if names_an_env else run_folder_of(arguments.policy)
    require(
        bool(names_an_env or arguments.own_run),
        "no config.yaml lies beside this policy, so say where to evaluate, such as "
        f"env={policy.training.get('env', 'pendulum')}",
    )
    fixed, axes = _axes([as_typed(setting) for setting in arguments.overrides])
    points = list(product(*axes.values()))
    results = [
        _evaluated(
            policy, [*fixed, *(f"{key}={value}" for key, value in zip(axes, point, strict=True))], arguments
        )
        for point in points
    ]
    keys = [key.lstrip("+") for key in axes]
    if arguments.csv is not None:
        rows = [
            [*map(_inert, point), *_figures(result).values()]
            for point, result in zip(points, results, strict=True)
        ]
        stream = io.StringIO()
        csv.writer(stream).writerows([[*map(_inert, keys), *_figures(results[0])], *rows])
        write_atomically(arguments.csv, stream.getvalue())
    labels = [
        printable(" ".join(f"{key}={value}" for key, value in zip(keys, point, strict=True)))
        for point in points
    ]
    width = max(map(len, labels))
    for label, result in zip(labels, results, strict=True):
        print(f"{label:<{width}}  {_described(result)}".lstrip())
        for name, text in margin_rows(vars(result)).items():
            print(f"{name:<12}{printable(text)}")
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


def _own_config(folder: Path, overrides: Sequence[str], config_dir: Path | None) -> DictConfig:
    """The run's stored settings, with these changed."""
    composed([], config_dir)  # which makes the user's code importable
    config = OmegaConf.create(stored_config(folder / "config.yaml") | {"device": "auto"})
    for override in sorted(map(parsed, overrides), key=lambda one: one.key_or_group not in groups()):
        key = override.key_or_group
        if key in groups() and not isinstance(override.value(), dict):
            config[key] = composed([str(override.input_line)], config_dir).get(key)
        elif override.is_delete():
            owner, _, name = key.rpartition(".")
            (OmegaConf.select(config, owner) or {}).pop(name, None)
        else:
            OmegaConf.update(config, key, override.value(), merge=override.value() != {})
    _stop_drawing(config, overrides)
    return config


def _stop_drawing(config: DictConfig, overrides: Sequence[str]) -> None:
    """A parameter that is given a value is no longer drawn from the run's range, which would hide that."""
    given = flattened({one.key_or_group: one.value() for one in map(parsed, overrides)})
    ranges = OmegaConf.select(config, "randomize.parameters") or {}
    for name in list(ranges):
        is_set = f"env.{name}" in given or f"env.parameters.{name}" in given
        if is_set and not {"randomize", f"randomize.parameters.{name}"} & set(given):
            del ranges[name]


def _evaluated(policy: Policy, overrides: list[str], arguments: Namespace) -> Evaluation:
    named, folder = overridden_keys(overrides), arguments.config_dir
    given = (
        _own_config(arguments.own_run, overrides, folder)
        if arguments.own_run
        else composed(overrides, folder)
    )
    if policy.training.get("env") == given.name:
        if not arguments.own_run:
            _note_differences(policy, given, named)
        for key in ("horizon", "discount"):
            if key not in named and key in policy.training:
                given[key] = policy.training[key]
    config = typed(Config, given)
    episodes = config.episodes if "episodes" in named else config.evaluation_episodes
    implied = _implied_settings(policy, config.env)
    env = config.env | {key: value for key, value in implied.items() if f"env.{key}" not in named}
    with as_recorded(policy.training.get("source")):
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
        margins=arguments.margins,
    )


def _note_differences(policy: Policy, given: DictConfig, named: Sequence[str]) -> None:
    """A named env is its YAML file, which the user may not expect of the env that the run had too."""
    then = flattened(
        {"env": policy.training.get("env_config") or {}, "randomize": policy.training.get("randomize") or {}}
    )
    now = flattened(OmegaConf.to_container(given))
    asked = [name for name in named if name != "env"]
    changed = [
        key
        for key, value in then.items()
        if now.get(key) != value and not any(f"{key}.".startswith(f"{name}.") for name in asked)
    ]
    if changed:
        warnings.warn(
            f"env={given.name} takes its YAML file's settings, which differ from the run's in "
            f"{', '.join(changed)}; leave env= out to score the run's own",
            stacklevel=1,
        )


def _figures(result: Evaluation) -> dict[str, Any]:
    """The columns of `--csv`."""
    figures: dict[str, Any] = {"return": result.mean, "ci95": result.ci95, "episodes": result.episodes}
    figures |= {"unseen_share": result.unseen_share, "failed_share": result.failed_share}
    if (margins := result.margins) is None:
        return figures
    low, high = margins["gain"] or (None, None)
    return (
        figures
        | {"gain_low": low, "gain_high": high}
        | {f"{key}_margin": margins[key] for key in ("delay", "load", "noise")}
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
    early += "" if result.failed_share is None else f"; {percent(result.failed_share)} fail"
    return f"return {result.mean:.{5 if result.episodes else 9}g} {certainty}{unseen}{early}"


def _inert(text: str) -> str:
    """Behind an apostrophe where a spreadsheet could take it for a formula."""
    return text if text[:1].isalpha() or re.fullmatch(r"-?[0-9.]+(e[-+]?[0-9]+)?", text) else f"'{text}"
