"""The config of a resumed run: the stored one, with only harmless keys changed."""

from collections.abc import Sequence
from dataclasses import fields
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from mempi_torch.policy.storage import require_known_version
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.training.config import Config

CONFIG_VERSION = 4
# The keys that each version added, with the values that mean what earlier runs did.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"cells": None, "minutes": None, "switch_cost": 0.0},
    3: {"smooth": 0.0},
    4: {"learner": {}, "robust": 0.0},
}
# For each env._target_, the settings that declare it as version 1 did.
_AS_IN_VERSION_1 = {
    "mempi_torch.gym.simulator.GymSimulator": {"legacy": True},
    "mempi_torch.read_log": {"binning": False},
}
CHANGEABLE = (
    "iterations",
    "minutes",
    "device",
    "evaluation_episodes",
    "resume",
    "env.workers",
    "algo.time_limit",
    "algo.max_iterations",
    "algo.patience",
)


def is_changeable(key: str) -> bool:
    """A sensor's limits are too, since training does not read them."""
    return key in CHANGEABLE or fnmatchcase(key, "env.sensors.*.limits")


def stored_form(config: dict[str, Any]) -> str:
    return yaml.safe_dump({"format_version": CONFIG_VERSION, **config, "resume": None}, sort_keys=False)


def version_1_settings(env: Any) -> dict[str, Any]:
    """The keys of `env` to set, so that it is declared as it was for runs and policies of version 1."""
    return _AS_IN_VERSION_1.get(str(env.get("_target_")), {}) if isinstance(env, dict) else {}


def stored_config(path: Path) -> dict[str, Any]:
    """A run's config.yaml, in today's form."""
    try:
        document = yaml.safe_load(path.read_bytes())
        require_known_version(document, "run config", CONFIG_VERSION)
    except (OSError, yaml.YAMLError) as error:
        raise MempiError(f"{path}: cut short or damaged, or not a run config") from error
    except MempiError as error:
        raise MempiError(f"{path}: {error}") from error
    former = version_1_settings(document.get("env"))
    version = document.pop("format_version")
    for later in range(version + 1, CONFIG_VERSION + 1):
        document = _ADDED[later] | document
    missing = [field.name for field in fields(Config) if field.name not in document]
    require(
        not missing, f"{path}: cut short or damaged, as it lacks {', '.join(missing)}; restore it from a copy"
    )
    if version == 1 and former:
        document["env"] |= former
    return document


def resumed_config(given: DictConfig, overridden: Sequence[str]) -> DictConfig:
    """given: what the command line composed. overridden: the keys and groups that it named."""
    path = Path(str(given.resume)).expanduser() / "config.yaml"
    require(path.is_file(), f"resume={given.resume}: not a run folder, since it has no config.yaml")
    document = stored_config(path)
    former = version_1_settings(document.get("env"))
    stored, asked = flattened(document), flattened(OmegaConf.to_container(given, resolve=True))
    config = OmegaConf.create(document)
    for key, value in asked.items():
        if not any(name in (key, "experiment") or key.startswith(f"{name}.") for name in overridden):
            continue
        if is_changeable(key):
            OmegaConf.update(config, key, value)
        elif key.startswith("env.") and key not in stored and key not in overridden:
            continue  # a key that the env has gained since; a different env differs in its _target_
        elif key.removeprefix("env.") in former and key not in overridden:
            continue  # the run's own setting stands, as its first command could not name this key
        elif value != stored.get(key):
            raise MempiError(
                f"resume={given.resume}: that run has {key}={stored.get(key)}, not {value}; "
                "leave the setting out, or start a new run"
            )
    return config


def flattened(config: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
