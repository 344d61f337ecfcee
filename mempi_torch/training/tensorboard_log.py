"""TensorBoard events."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill, indent
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from mempi_torch.policy.captions import printable
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.contract import Metrics
from mempi_torch.runtime.errors import MempiError
from mempi_torch.training.report.chart import Chart
from mempi_torch.training.report.outcome import outcome_rows
from mempi_torch.training.report.page import size_chart
from mempi_torch.training.report.picture import charts_image, policy_image

_COMPARISON = {"returns": {"estimated against measured": ["Multiline", ["return/(estimated|greedy|exact)"]]}}


class Board:
    """history: the iterations so far. A resumed run writes them again, replacing whatever was there."""

    def __init__(self, folder: Path, history: list[Metrics]) -> None:
        self._folder = folder
        _silence_writer_thread()
        with self._writing():
            _wait_out_last_file(folder)
            self._writer = SummaryWriter(str(folder), purge_step=0, flush_secs=2)
            self._writer.add_custom_scalars(_COMPARISON)
        for metrics in history:
            self.add_iteration(metrics)

    def add_iteration(self, metrics: Metrics) -> None:
        with self._writing():
            for tag, value in metrics.items():
                if tag != "iteration":
                    self._writer.add_scalar(tag if "/" in tag else f"cost/{tag}", value, metrics["iteration"])

    def add_policy(self, policy: Policy, iteration: int) -> None:
        with self._writing():
            self._writer.add_image("policy/table", policy_image(policy), iteration, dataformats="HWC")

    def add_report(self, signals: Sequence[Chart], summary: dict[str, Any]) -> None:
        """The report's verdict and its key pictures."""
        pictures = {"report/episodes": signals, "report/return_by_cells": [size_chart(summary)]}
        lines = [*summary["warnings"], *(f"{name}: {text}" for name, text in outcome_rows(summary).items())]
        # TensorBoard reads text as Markdown, in which an indented block is shown as it is.
        block = "\n".join(indent(fill(printable(line, 2000), 100), " " * 4) for line in lines)
        with self._writing():
            self._writer.add_text("report/verdict", block, summary["iterations"])
            for tag, charts in pictures.items():
                if drawn := [chart for chart in charts if chart is not None]:
                    self._writer.add_image(tag, charts_image(drawn), summary["iterations"], dataformats="HWC")

    def add_result(self, settings: dict[str, Any], summary: dict[str, Any]) -> None:
        flat = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in settings.items()
        }
        results = {f"final/{key}": summary[key] for key in ("return", "train_seconds", "simulator_steps")}
        with self._writing():
            self._writer.flush()
            self._writer.add_hparams(flat, results, run_name=".", global_step=summary["iterations"])

    def close(self) -> None:
        with self._writing():
            self._writer.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise MempiError(
                f"{self._folder}: cannot write TensorBoard events: {error.strerror or error}"
            ) from error


def _wait_out_last_file(folder: Path) -> None:
    """TensorBoard reads event files in order of their names, which hold the time in whole seconds."""
    if any(folder.glob(f"events.out.tfevents.{int(now := time.time())}.*")):
        time.sleep(1.01 - now % 1)


def _silence_writer_thread() -> None:
    """The writer's thread prints its failure, and then hands it to the next call, which reports it."""
    previous = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if not (
            isinstance(failure.exc_value, OSError)
            and type(failure.thread).__module__.startswith("tensorboard")
        ):
            previous(failure)

    threading.excepthook = hook
