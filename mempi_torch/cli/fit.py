"""`mempi fit`: a simulator's parameters, delay and noise, from a robot's logs."""

import inspect
import os
import re
import shlex
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object

from mempi_torch.cli.configuration import composed
from mempi_torch.cli.messages import printable
from mempi_torch.cli.words import overridden_keys, parsed
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError, import_extra, require
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.wrappers.randomized import MAX_DELAY
from mempi_torch.sysid.fitting.plant import Builder
from mempi_torch.sysid.fitting.ranges import EXAMPLE, Ranges
from mempi_torch.training.config import Config, typed
from mempi_torch.training.source import device_for, instantiated

_QUIET = 4.0  # seconds between two lines of progress


def run(arguments: Namespace) -> None:
    for module in ("scipy", "matplotlib"):
        import_extra(module, "fit")
    from mempi_torch.sysid.fitting.fit import fit_log
    from mempi_torch.sysid.fitting.logs import Logs
    from mempi_torch.sysid.fitting.results import NAME, summary_rows, write_results

    words = [arguments.log, *arguments.overrides]
    paths = [Path(word) for word in words if not _is_setting(word)]
    require(bool(paths), "name a log to fit, as in: mempi fit log.csv env=furuta ...")
    reading = arguments.period, arguments.encoding, arguments.decimal, arguments.max_gap
    logs = Logs(paths, arguments.check, _columns(arguments.column), *reading)
    ranges, settings = _ranges_among([word for word in words if _is_setting(word)])
    require(
        bool({"env", "experiment"} & set(overridden_keys(settings))), "say what to fit, such as env=furuta"
    )
    require(
        0 <= arguments.max_delay <= MAX_DELAY,
        f"--max-delay must be from 0 to {MAX_DELAY} steps, not {arguments.max_delay}",
    )
    folder = arguments.out
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    require(existing.is_dir(), f"--out {folder}: {existing} is a file, not a folder")
    config = typed(Config, composed(settings, arguments.config_dir))
    if any(config.randomize.values()):
        warnings.warn("randomize plays no part in a fit", stacklevel=1)

    env = dict(config.env)

    def build(changes: Mapping[str, float]) -> Simulator:
        source = instantiated({**env, **changes}, config.name)
        if not isinstance(source, Simulator) or isinstance(source, GymSimulator):
            raise MempiError(
                f"env={config.name} cannot be stepped from a chosen state; fit needs a torch simulator"
            )
        return source

    device = device_for(config.device, build({}), 1, 1)
    # A log cannot be fitted with less delay than the simulator has, so the fit finds all of it.
    untouched = "env.delay" not in overridden_keys(settings) and "delay" not in ranges.names
    if own_delay := untouched and _queues_commands(env, build, device):
        env["delay"] = 0
    with threads_for(large=False):
        fit = fit_log(
            logs, build, _arguments(env), ranges, arguments.max_delay, device, config.seed, _Progress()
        )
    document = write_results(fit, env, config.memory.get("kind") == "filters", folder)
    training = f"mempi train env={NAME} randomize={NAME} --config-dir {shlex.quote(str(folder))}"
    rows = [
        *summary_rows(document),
        *[("env.delay", "is set to 0, since the delay above takes its place")] * own_delay,
        ("files", f"fit.json, fit.png, env/{NAME}.yaml and randomize/{NAME}.yaml, in {folder}"),
        ("train", _search_path(config.env["_target_"], arguments) + training),
    ]
    width = max(len(printable(name)) for name, _ in rows) + 2
    print("\n".join(f"{printable(name):<{width}}{printable(text)}" for name, text in rows), flush=True)
    for doubt in document["warnings"]:
        print(f"warning: {printable(doubt)}", file=sys.stderr)


class _Progress:
    """Says what a long fit is doing, in plain lines that suit a terminal and a file alike."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()

    def __call__(self, stage: str) -> None:
        if (now := time.monotonic()) - self._last > _QUIET:
            print(f"fitting, {now - self._start:.0f} s: {stage}", file=sys.stderr, flush=True)
            self._last = now


def _is_setting(word: str) -> bool:
    return ("=" in word or re.fullmatch(r"~[\w.]+", word) is not None) and not os.path.isfile(word)


def _columns(words: Sequence[str]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for word in words:
        name, _, title = (part.strip() for part in word.partition("="))
        require(bool(name and title), f"--column {word}: write NAME=TITLE, such as --column pole=alpha")
        columns.setdefault(name, []).append(title)
    return columns


def _queues_commands(env: Mapping[str, Any], build: Builder, device: torch.device) -> bool:
    """Whether the env has a `delay` in whole steps, which it keeps in its state."""
    if type(env.get("delay")) is not int or env["delay"] <= 0:
        return False
    try:
        with blaming("reset"):
            late, prompt = (build(some).reset(1, generator_for(device, "fit")) for some in ({}, {"delay": 0}))
            return prompt.state.shape[1] < late.state.shape[1]
    except MempiError:
        return False


def _ranges_among(overrides: Sequence[str]) -> tuple[Ranges, list[str]]:
    """`fit={mass: [0.5, 2]}` and `fit.mass=[0.5,2]` are not keys of the config. Returns the rest as well."""
    given: dict[Any, Any] = {}
    others = []
    for setting, key in zip(overrides, overridden_keys(overrides), strict=True):
        group, _, name = key.partition(".")
        if group != "fit":
            others.append(setting)
            continue
        require(
            not parsed(setting).is_sweep_override(), f"{setting}: write a range in brackets, as in {EXAMPLE}"
        )
        value = parsed(setting).value()
        require(bool(name) or isinstance(value, dict), f"fit must give ranges by name, such as {EXAMPLE}")
        given |= {name: value} if name else value  # type: ignore[arg-type]
    require(
        len(others) < len(overrides),
        f"name the parameters and their ranges, such as {EXAMPLE}; 'fit={{}}' finds only delay and noise",
    )
    return Ranges(given), others


def _arguments(env: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the simulator's constructor, with the defaults of any that the config leaves out."""
    named = inspect.signature(get_object(env["_target_"])).parameters.values()
    return {one.name: one.default for one in named if one.default is not one.empty} | dict(env)


def _search_path(target: str, arguments: Namespace) -> str:
    """What makes the user's code importable, once --config-dir names another folder."""
    file = getattr(sys.modules.get(target.partition(".")[0]), "__file__", None)
    if arguments.config_dir is None or file is None:
        return ""
    root = Path(file).resolve().parents[Path(file).stem == "__init__"]
    own, out = arguments.config_dir.resolve(), arguments.out.resolve()
    if root not in (own, own.parent) or root in (Path.cwd(), out, out.parent):
        return ""
    return f"PYTHONPATH={shlex.quote(os.path.relpath(root))} "
