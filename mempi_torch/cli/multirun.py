"""Continuing a multirun: its command is run again, and each job looks at what its folder holds."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from mempi_torch.cli.words import overridden_keys, parsed, quoted
from mempi_torch.runtime.errors import MempiError, require

_RECORD = "multirun.yaml"  # Hydra's


@dataclass(frozen=True)
class ResumedMultirun:
    """words: the command that runs it again. changes: new values for all its runs, by key."""

    words: list[str]
    changes: dict[str, Any]

    def result_in(self, folder: Path) -> float | None:
        """The return of the run there, if there is nothing left for it to do."""
        if self.changes or not (folder / "report.html").exists():  # the last file that a run writes
            return None
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            return None if summary["stopped_by_signal"] else float(summary["return"])
        except (OSError, ValueError, KeyError, TypeError):
            return None


def resumed_multirun(settings: Sequence[str]) -> ResumedMultirun | None:
    """None unless `resume` names the folder of a multirun."""
    given = dict(zip(overridden_keys(settings), settings, strict=True))
    if "resume" not in given or (resume := parsed(given.pop("resume"))).is_sweep_override():
        return None
    folder = Path(str(resume.value())).expanduser()
    if not (folder / _RECORD).is_file():
        return None
    from mempi_torch.training.resume import CHANGEABLE

    try:
        stored = yaml.safe_load((folder / _RECORD).read_bytes())["hydra"]["overrides"]
        words = [str(word) for word in (*stored["task"], *stored["hydra"])]
    except (yaml.YAMLError, KeyError, TypeError) as error:
        raise MempiError(f"{folder / _RECORD}: damaged; resume the runs in {folder} one by one") from error
    changes, launching = {}, {"hydra.sweep.dir": f"hydra.sweep.dir={quoted(str(folder.resolve()))}"}
    for key, setting in given.items():
        if key.startswith(("hydra/launcher", "hydra.launcher.")):
            launching[key] = setting
            continue
        require(
            key in CHANGEABLE and not parsed(setting).is_sweep_override(),
            f"resume={folder} is a multirun, so {setting} cannot be set; these take one new value: "
            + ", ".join(name for name in CHANGEABLE if name != "resume"),
        )
        changes[key] = parsed(setting).value()
    replaced = ("hydra.mode", *launching, *["hydra.launcher."] * ("hydra/launcher" in launching))
    kept = [word for word in words if not word.lstrip("+").startswith(replaced)]
    return ResumedMultirun([*kept, *launching.values(), "--multirun"], changes)
