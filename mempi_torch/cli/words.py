"""The command line's words, put into the form that Hydra's grammar takes."""

import os
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from hydra.core.override_parser import overrides_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from mempi_torch.runtime.config_folder import CONFIG_FOLDER
from mempi_torch.runtime.errors import MempiError

_FLAGS_WITH_PATHS = ("--config-dir", "-cd", "--config-path", "-cp")
_PATHS = ("path", "resume", "dir")


class _AnyAlphabet(overrides_parser.InputStream):
    """Hydra's grammar has only ASCII letters, and cannot quote a key. So its lexer sees any other as `_`.

    A token's text is cut from the original, so the name itself is kept.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.data = [ord("_" if not one.isascii() and f"_{one}".isidentifier() else one) for one in text]


overrides_parser.InputStream = _AnyAlphabet


def settings_and_flags(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra takes KEY=VALUE words only in one unbroken run, so the flags must go behind them."""
    settings: list[str] = []
    flags: list[str] = []
    for previous, word in pairwise(["", *words]):
        is_setting = ("=" in word or word.startswith("~")) and not word.startswith("-")
        (settings if is_setting and previous not in _FLAGS_WITH_PATHS else flags).append(word)
        key = word.partition("=")[0].removeprefix("--").replace("-", "_")
        if word.startswith("--") and (
            key in groups() or key in OmegaConf.load(CONFIG_FOLDER / "config.yaml")
        ):
            raise MempiError(f"unknown flag {word}; settings are written {key}=VALUE")
    return [as_typed(setting) for setting in settings], flags


def config_dir_among(flags: Sequence[str]) -> str | None:
    words = [part for flag in flags for part in (flag.split("=", 1) if flag.startswith("-") else [flag])]
    return next((word for flag, word in pairwise(words) if flag in ("--config-dir", "-cd")), None)


@cache
def groups() -> set[str]:
    return {path.parent.name for path in CONFIG_FOLDER.glob("*/*.yaml")}


def overridden_keys(overrides: Sequence[str]) -> list[str]:
    return [override.lstrip("+~").split("=")[0] for override in overrides]


def parsed(setting: str) -> Override:
    return OverridesParser.create().parse_overrides([setting])[0]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def as_typed(setting: str) -> str:
    """Quote a value that is plainly text, but that Hydra would refuse, split or take for a number."""
    key, _, value = setting.partition("=")
    name = key.lstrip("+")
    if not key or not value or "${" in value or value[0] in "'\"":
        return setting
    literal, is_path = f"{key}={quoted(value)}", name.rpartition(".")[2] in _PATHS
    try:
        override = parsed(setting)
    except HydraException:
        return setting if value[0] in "[{" and not is_path else literal
    if override.is_sweep_override():
        return literal if is_path and os.path.exists(os.path.expanduser(value)) else setting
    found = override.value()
    if name in groups():  # as text, it gets Hydra's list of the choices
        chosen = found if isinstance(found, list) else [found]
        return setting if all(isinstance(choice, str | dict) for choice in chosen) else literal
    if is_path and found is not None and found != value and os.path.exists(value):
        return literal
    return literal if (is_path or name == "name") and isinstance(found, int | float) else setting
