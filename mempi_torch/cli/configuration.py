"""From the command line's words to a checked config, with Hydra's errors in one line."""

import re
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import ConfigCompositionException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict

from mempi_torch.cli.own_yaml import read_own_yaml_with_care
from mempi_torch.cli.words import as_typed, groups, overridden_keys, parsed, quoted
from mempi_torch.runtime.config_folder import CONFIG_FOLDER, is_reserved
from mempi_torch.runtime.errors import MempiError, require, suggestion

read_own_yaml_with_care()
# A multirun's folders are named after its overrides, which may hold slashes or be very long.
OmegaConf.register_new_resolver(
    "folder_name", lambda text: re.sub(r"[^\w=,.+-]", "_", str(text))[-120:], replace=True
)


def use_own_folder(folder: Path, choices: Mapping[str, Any]) -> None:
    """Make the user's code importable, and refuse a YAML file of theirs that Hydra would silently ignore."""
    for group, choice in choices.items():
        own, packaged = (root / str(group) / f"{choice}.yaml" for root in (folder, CONFIG_FOLDER))
        require(
            not (own.exists() and is_reserved(str(group), str(choice))) or own.samefile(packaged),
            f"{own} has the name of a built-in {group!s}, which would be used in its place; rename the file",
        )
    import_from(folder, folder.parent)


def import_from(*folders: Path) -> None:
    """Last in the search, so that a stray file hides no library."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def composed(overrides: Sequence[str], config_dir: Path | None = None) -> DictConfig:
    """The config that `mempi train` would use, for the commands that do not train."""
    require(config_dir is None or config_dir.is_dir(), f"--config-dir {config_dir}: no such folder")
    settings = [as_typed(setting) for setting in overrides]
    with suggesting_keys(settings, config_dir):
        config = _compose(settings, config_dir)
    choices = config.hydra.runtime.choices
    if config_dir is not None:
        use_own_folder(config_dir.resolve(), choices)
    import_from(Path.cwd())
    name_after_env(config, choices)
    with open_dict(config):
        del config["hydra"]
    return config


def name_after_env(config: DictConfig, choices: Mapping[str, Any]) -> None:
    if config.get("name") in (None, ""):
        with open_dict(config):
            config.name = choices.get("env")


def _compose(settings: Sequence[str], config_dir: Path | None) -> DictConfig:
    search = [] if config_dir is None else [f"hydra.searchpath=[{quoted(f'file://{config_dir.resolve()}')}]"]
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        return compose("config", [*settings, *search], return_hydra_config=True)


@contextmanager
def suggesting_keys(settings: Sequence[str], config_dir: Path | None) -> Iterator[None]:
    """Answer an unknown key with the closest of those that the chosen env, algo and so on do have."""
    try:
        yield
    except ConfigCompositionException as error:
        if not (found := re.search(r"Could not override '([^']+)'", str(error))):
            raise
        key, choices = found[1], []
        if key not in overridden_keys(settings) or key in groups():
            raise
        for override in map(parsed, settings):
            if override.key_or_group in groups() and not override.is_delete():
                is_sweep = override.is_sweep_override()
                value = (
                    next(override.sweep_string_iterator())
                    if is_sweep
                    else override.get_value_element_as_str()
                )
                choices.append(f"{override.get_key_element()}={value}")
        known = _dotted_keys(OmegaConf.to_container(_compose(choices, config_dir)))
        near = [name for name in known if name.startswith("hydra") == key.startswith("hydra")]
        hint = suggestion(key, [*near, *groups()])
        adding = f"`--cfg job` lists the keys, and +{key}=... adds one"
        raise MempiError(
            f"unknown key {key!r}; {hint} {adding}" if hint else f"unknown key {key!r}; {adding}"
        ) from error


def _dotted_keys(config: Any, prefix: str = "") -> Iterator[str]:
    for key, value in config.items() if isinstance(config, dict) else ():
        yield f"{prefix}{key}"
        yield from _dotted_keys(value, f"{prefix}{key}.")


def explained(error: Exception) -> str:
    """One line for an error of Hydra, OmegaConf or the YAML parser."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return (
            f"unknown {group} {name!r}; choose from: {', '.join(error.options)}; "
            f"or give --config-dir DIR, where DIR holds {group}/{name}.yaml"
        )
    if isinstance(error, OverrideParseException):
        key, equals, value = error.override.partition("=")
        as_text = f", or for text {shlex.quote(f'{key}={chr(34)}{value}{chr(34)}')}" if equals else ""
        return f"cannot read {error.override!r}; write key=value{as_text}"
    return " ".join(str(error).split()) or f"the settings cannot be composed ({type(error).__name__})"
