"""A user's project: a folder whose mempi.yaml spares the commands `--config-dir conf` and `env=NAME`."""

import os
from collections.abc import Sequence
from pathlib import Path

from mempi_torch.runtime.errors import MempiError, require

MARKER, CONFIGS, FORMAT_VERSION = Path("mempi.yaml"), Path("conf"), 1
_NEED_AN_ENV = ("train", "check", "evaluate", "fit")  # export takes the run's own
_CHOOSE_AN_ENV = {"env", "experiment", "resume"}


def within_project(words: Sequence[str]) -> list[str]:
    """The words after `mempi`, and what the project in the current folder adds to them."""
    if not words or words[0] not in (*_NEED_AN_ENV, "export") or not MARKER.is_file():
        return list(words)
    env, keys = _default_env(), [word.lstrip("+~").partition("=")[0] for word in words[1:]]
    added = []
    if not any(key.startswith(("--config-", "-cd", "-cp", "-cn")) for key in keys):
        require(CONFIGS.is_dir(), f"{MARKER} makes this folder a project, but it has no {CONFIGS} folder")
        added.append(f"--config-dir={CONFIGS}")
    elif not {str(CONFIGS), f"--config-dir={CONFIGS}"} & {str(Path(word)) for word in words}:
        return list(words)  # another folder of configs does not hold the project's env
    has_own_env = words[0] == "evaluate" and any(run_folder_of(Path(word)) for word in words[1:])
    if (
        env is not None
        and words[0] in _NEED_AN_ENV
        and not has_own_env
        and not _CHOOSE_AN_ENV.intersection(keys)
    ):
        added.append(f"env={env}")
    return [*words, *added]


def run_folder_of(path: Path) -> Path | None:
    """path: a run's folder, or the policy.json in it. None if no run's config is stored there."""
    folder = path.parent if path.name == "policy.json" else path
    return folder if all(os.path.isfile(folder / name) for name in ("config.yaml", "policy.json")) else None


def _default_env() -> str | None:
    import yaml  # here, as only a project needs it

    try:
        project = yaml.safe_load(MARKER.read_bytes())
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise MempiError(f"{MARKER}: not YAML: {' '.join(str(error).split())}") from error
    require(
        isinstance(project, dict) and project.get("format_version") == FORMAT_VERSION,
        f"{MARKER}: this mempi-torch reads only `format_version: {FORMAT_VERSION}`",
    )
    for key in project.keys() - {"format_version", "env"}:
        raise MempiError(f"{MARKER}: unknown key {key!r}; it names an env, and settings go in {CONFIGS}/")
    env = project.get("env")
    require(
        env is None or (isinstance(env, str) and env != ""),
        f"{MARKER}: env must name a file in {CONFIGS}/env, not {env!r}",
    )
    return env
