"""From the command line's words to a checked config, with Hydra's errors in one line."""

import re
import sys
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict

from mempi_torch.config_folder import CONFIG_FOLDER
from mempi_torch.errors import MempiError, require

_FLAGS_WITH_PATHS = ("--config-dir", "-cd", "--config-path", "-cp")

# A sweep's folders are named after its overrides, which may hold slashes or be very long.
OmegaConf.register_new_resolver(
    "folder_name", lambda text: re.sub(r"[^\w=,.+-]", "_", str(text))[-120:], replace=True
)


def use_own_folder(folder: Path, choices: Mapping[str, Any]) -> None:
    """Make the user's code importable, and refuse a YAML file of theirs that Hydra would silently ignore."""
    for group, choice in choices.items():
        own, packaged = (root / str(group) / f"{choice}.yaml" for root in (folder, CONFIG_FOLDER))
        require(
            not (own.exists() and packaged.exists()) or own.samefile(packaged),
            f"{own} has the name of a built-in {group!s}, which would be used in its place; rename the file",
        )
    sys.path += [str(path) for path in (folder, folder.parent) if str(path) not in sys.path]


def settings_first(words: Sequence[str]) -> list[str]:
    """Hydra takes KEY=VALUE words only in one unbroken run, so this moves the flags behind them."""
    settings: list[str] = []
    flags: list[str] = []
    for previous, word in pairwise(["", *words]):
        is_setting = "=" in word and not word.startswith("-") and previous not in _FLAGS_WITH_PATHS
        (settings if is_setting else flags).append(word)
        key = word.partition("=")[0].removeprefix("--").replace("-", "_")
        if word.startswith("--") and key in _top_level_keys():
            raise MempiError(f"unknown flag {word}; settings are written {key}=VALUE")
    return settings + flags


@cache
def _top_level_keys() -> set[str]:
    groups = {folder.name for folder in CONFIG_FOLDER.iterdir() if folder.is_dir()}
    return groups | set(map(str, OmegaConf.load(CONFIG_FOLDER / "config.yaml")))


def overridden_keys(overrides: Sequence[str]) -> list[str]:
    return [override.lstrip("+~").split("=")[0] for override in overrides]


def composed(overrides: Sequence[str], config_dir: Path | None = None) -> DictConfig:
    """The config that `mempi train` would use, for the commands that do not train."""
    require(config_dir is None or config_dir.is_dir(), f"--config-dir {config_dir}: no such folder")
    search = [] if config_dir is None else [f"hydra.searchpath=[{_quoted(config_dir.resolve())}]"]
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        config = compose("config", [*overrides, *search], return_hydra_config=True)
    choices = config.hydra.runtime.choices
    if config_dir is not None:
        use_own_folder(config_dir.resolve(), choices)
    with open_dict(config):
        config.name = config.name or choices.env
        del config["hydra"]
    return config


def _quoted(path: Path) -> str:
    return "'file://" + path.as_posix().replace("'", "\\'") + "'"


def explained(error: Exception) -> str:
    """One line for an error of Hydra, OmegaConf or the YAML parser."""
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return (
            f"unknown {group} {name!r}; choose from: {', '.join(error.options)}; "
            f"or give --config-dir DIR, where DIR holds {group}/{name}.yaml"
        )
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value, or \"key='value'\" for special characters"
    if found := re.search(r"Could not override '([^']+)'", text):
        key = found[1]
        close = [name for name in get_close_matches(key, _top_level_keys(), 1) if "." not in key]
        hint = (
            f"did you mean {close[0]}?" if close else f"`--cfg job` lists the keys, and +{key}=... adds one"
        )
        return f"unknown key {key!r}; {hint}"
    return " ".join(text.split())
