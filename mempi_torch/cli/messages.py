"""What the terminal shows: errors and warnings in one line each, and a run's closing summary."""

import os
import re
import shlex
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mempi_torch.runtime.errors import MempiError, is_out_of_memory
from mempi_torch.runtime.interrupts import Interrupted
from mempi_torch.training.report.outcome import outcome_rows

_CONFIG_LIBRARIES = ("hydra", "omegaconf", "yaml")


def printable(text: str) -> str:
    """Users' names may hold line ends and terminal escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def plain_warnings() -> None:
    colours = re.compile(r"\x1b\[[0-9;]*m(WARN: )?")  # as Gymnasium puts around its own
    warnings.formatwarning = lambda text, *_, **__: f"warning: {printable(colours.sub('', str(text)))}\n"


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Exit with a message in place of a traceback, unless MEMPI_TRACEBACK=1."""
    plain_warnings()
    try:
        yield
    except (KeyboardInterrupt, Interrupted) as interrupt:
        advice = printable(getattr(interrupt, "advice", ""))
        print(f"interrupted; {advice}" if advice else "interrupted", file=sys.stderr)
        sys.exit(128 + getattr(interrupt, "number", 2))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except Exception as error:
        if os.environ.get("MEMPI_TRACEBACK") == "1":
            raise
        if isinstance(error, MempiError):
            message = str(error)
        elif isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        elif is_out_of_memory(error):
            message = "out of memory; lower batch, horizon or the number of bins, or use device=cpu"
        elif _from_config_library(error):
            from mempi_torch.cli.configuration import explained

            message = explained(error)
        else:
            raise
        sys.exit(f"error: {printable(message)}")


def _from_config_library(error: Exception) -> bool:
    """They also raise plain ValueErrors and AssertionErrors at bad input."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    modules = (type(error).__module__, frame.f_globals.get("__name__", ""))
    return any(module.startswith(_CONFIG_LIBRARIES) for module in modules)


def closing_lines(summary: dict[str, Any], folder: Path) -> str:
    value = f"{summary['return']:.7g}"
    if summary["return_kind"] == "sampled":
        value += f" +- {summary['return_ci95']:.3g} (95%, {summary['evaluation_episodes']:,} fresh episodes)"
    else:
        value += (
            " (exact)"
            if summary["return_kind"] == "exact"
            else " (an estimate from the log, not a measurement)"
        )
    rows = {"return": value, **outcome_rows(summary)}
    count = len(summary.get("warnings", ()))
    if not count and "held_return" in summary:
        rows["verdict"] = "no warnings"
    if count:
        rows["warnings"] = f"{count}, printed above and kept in summary.json and the report"
    steps = f", {summary['simulator_steps']:,} simulator steps" if summary["simulator_steps"] else ""
    rows["training"] = f"{summary['iterations']} iterations, {summary['train_seconds']:.2f} s{steps}"
    rows["device"] = summary["device"]
    stages, phases = summary["table_shape"][0], summary.get("return_by_phase")
    cells = f"{summary['cells']:,} {'learned ' * bool(phases)}cell{'s' * (summary['cells'] > 1)}"
    shape = " ({:,} stages of {:,})".format(*summary["table_shape"]) * (stages > 1)
    rows["table"] = f"{cells}{shape}, {summary['table_bytes']:,} bytes of data in policy.h"
    if phases:
        rows["phases"] = ", ".join(f"{name.replace('_', ' ')} {value:.5g}" for name, value in phases.items())
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    rows["folder"], word = str(folder), shlex.quote(folder.as_posix())
    rows["files"] = "policy.json, summary.json, report.html, export/policy.py, export/policy.h"
    rows["curves"] = f"tensorboard --logdir {word}"
    if summary["stopped_by_minutes"]:
        rows["out of time"] = f"this is the best policy so far; go on with resume={word} and more minutes"
    if summary["stopped_by_signal"]:
        rows["interrupted"] = f"this is the best policy so far; go on with resume={word}"
    return "\n".join(f"{name:<12}{printable(text)}" for name, text in rows.items())
