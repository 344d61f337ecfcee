"""One run from a config: the training loop, with checkpoints, curves and exports around it."""

import shlex
import signal
import time
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from mempi_torch.deploy.export.c_header import table_bytes
from mempi_torch.envs.legacy import as_recorded
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem, Source
from mempi_torch.runtime.errors import MempiError, is_out_of_memory, require
from mempi_torch.runtime.interrupts import Interrupted, Interrupts
from mempi_torch.runtime.notices import noting_warnings
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.training.checkpoint import fingerprint, load_checkpoint
from mempi_torch.training.config import Config, build_source
from mempi_torch.training.envelope import with_envelope
from mempi_torch.training.examples import examples_of
from mempi_torch.training.export_check import last_check
from mempi_torch.training.folder import CHECKPOINT, RunFolder
from mempi_torch.training.margins import with_margins
from mempi_torch.training.progress import ProgressLine
from mempi_torch.training.report.page import importance_of, write_report
from mempi_torch.training.report.signals import signal_charts
from mempi_torch.training.resume import flattened, is_changeable
from mempi_torch.training.source import (
    device_for,
    instantiated,
    randomized,
    require_task,
    robot_record,
    source_record,
)
from mempi_torch.training.trainer import Trainer

_SECONDS_PER_IMAGE = 2.0
_SECONDS_TO_STOP = 2.5  # after Ctrl-C, for all that follows the checkpoint


class Run:
    """Builds everything that can be refused before a file is written."""

    def __init__(self, config: Config, path: Path, ranks: Ranks) -> None:
        self.config, self.path = config, path
        self._resumed_from = None if config.resume is None else Path(config.resume).expanduser().resolve()
        began = time.perf_counter()
        self._marks = ranks.from_leader(self._stored_marks() if ranks.leads else None)
        with as_recorded(self._marks):
            source = instantiated(config.env, config.name)
        self._notes: list[str] = []
        with noting_warnings(self._notes):
            require_task(source)
            ranks = self._ranks = ranks.on(device_for(config.device, source, config.episodes, config.batch))
            source = randomized(source, config.randomize, config, ranks.device)
        problem = Problem(
            source, config.horizon, config.discount, config.controller_memory, ranks.device, config.batch
        )
        self._load_seconds = time.perf_counter() - began
        self.trainer = Trainer(
            problem, config.algo["name"], config.settings, config.options, config.after_horizon, ranks
        )
        require(
            not config.save_rollouts
            or (config.algo["name"] == "state_informed" and not problem.log and ranks.size == 1),
            "save_rollouts=true needs algo=state_informed on a simulator, in a single process",
        )
        require(
            not config.save_rollouts or not problem.interface.is_learned,
            "save_rollouts=true needs declared bins, and these cells are learned",
        )
        require(
            not (config.save_rollouts and config.switch_cost),
            "save_rollouts=true would log rewards less switch_cost; leave out one of the two",
        )
        # Each kind of device draws other random numbers, so a resumed run must not choose again.
        stored = asdict(config) | ({"device": ranks.device.type} if config.device == "auto" else {})
        self._record = source_record(source)
        self._fixed: dict[str, Any] = {
            "config": stored,
            "problem": fingerprint(problem) | robot_record(source),
        }
        self._last_good: dict[str, Any] = self._fixed | {"trainer": self.trainer.state(), "rollout_bytes": 0}
        self._next_image = 0.0

    def execute(self) -> dict[str, Any] | None:
        """Train and write the results. Returns the summary, on rank 0."""
        if not self._ranks.leads:
            self._resume()
            self.trainer.start_clock()
            while not self.trainer.learner.finished:
                self.trainer.step()
            return None
        with Interrupts() as interrupts:
            folder = RunFolder(self.path, self._fixed["config"], self._resumed_from)
            try:
                with ProgressLine(f"{self.config.name} on {self._ranks.device}", self.trainer):
                    return self._lead(folder, interrupts)
            except Interrupted as interrupt:
                if (self.path / CHECKPOINT).exists():
                    interrupt.advice = self._advice_on_resuming()
                raise
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                advice = f"start a new run with {self.trainer.learner.to_save_memory}"
                raise MempiError(f"out of memory on {self._ranks.device}; {advice}{self._kept}") from error
            finally:
                with suppress(MempiError):  # only ever a repeat of the failure that is on its way up
                    folder.close()

    def _lead(self, folder: RunFolder, interrupts: Interrupts) -> dict[str, Any]:
        self._resume()
        folder.open(self.trainer.history, self._last_good["rollout_bytes"])
        stopped_by = None
        try:
            self._train(folder, interrupts)
        except Interrupted as interrupt:
            stopped_by = interrupt.number
            self._roll_back(folder)
            if not self.trainer.history:
                raise
            interrupts.forget()
            if stopped_by == signal.SIGINT:  # a large robot's table and verdict can take minutes
                interrupts.repeat(stopped_by, _SECONDS_TO_STOP)
        except (MempiError, MemoryError, RuntimeError) as error:
            if not isinstance(error, MempiError) and not is_out_of_memory(error):
                raise
            with suppress(MempiError):
                if self._last_good["trainer"]["history"]:
                    self._roll_back(folder)
                    self._save_policy(folder, interrupts)
            if not isinstance(error, MempiError):
                raise
            raise MempiError(f"{error}{self._kept}") from error
        else:
            folder.checkpoint(self._last_good, force=True)
        policy = self._save_policy(folder, interrupts)
        with interrupts.allowed(), noting_warnings(self._notes):
            summary = {"env": self.config.name, **self.trainer.summary(self.config.evaluation_episodes)}
            export = self.path / "export" / "policy.py"
            summary |= last_check(export, self.trainer, summary, self._rebuilt)
            policy = with_envelope(with_margins(policy, summary), self.trainer)
        if policy.envelope or policy.dwell_limits or summary.get("margins"):
            folder.save_policy(policy)
        summary |= {
            "table_bytes": table_bytes(policy),
            "load_seconds": self._load_seconds,
            "stopped_by_signal": stopped_by,
            "warnings": self._notes,
        }
        folder.save_summary(summary)
        folder.board.add_policy(policy, summary["iterations"])
        folder.board.add_result(flattened(self._fixed["config"] | {"resume": None}), summary)
        with interrupts.allowed():
            self._report(folder, policy, summary)
        return summary

    @property
    def _kept(self) -> str:
        return f"; the last good checkpoint is in {self.path}" * (self.path / CHECKPOINT).exists()

    def _advice_on_resuming(self) -> str:
        advice, done = (
            f"go on with resume={shlex.quote(str(self.path))}",
            len(self._last_good["trainer"]["history"]),
        )
        return advice + f", and add iterations={done} for only the table and the report" * bool(done)

    def _report(self, folder: RunFolder, policy: Policy, summary: dict[str, Any]) -> None:
        episodes, frames, seconds_per_frame = examples_of(self.trainer.problem, policy)
        signals, history = signal_charts(policy, episodes, importance_of(summary)), self.trainer.history
        write_report(self.path / "report.html", policy, history, summary, frames, seconds_per_frame, signals)
        folder.board.add_report(signals, summary)

    def _rebuilt(self) -> Source:
        with warnings.catch_warnings(action="ignore"), as_recorded(self._marks):  # all were shown before
            return build_source(self.config, self._ranks.device)

    def _train(self, folder: RunFolder, interrupts: Interrupts) -> None:
        trainer, learner = self.trainer, self.trainer.learner
        if self.config.save_rollouts:
            learner.on_chunk = lambda chunk: self._log(folder, chunk)
        trainer.start_clock()
        while not learner.finished:
            with interrupts.allowed():
                metrics = trainer.step()
            self._last_good = self._fixed | {
                "trainer": trainer.state(),
                "rollout_bytes": folder.rollout_bytes(),
            }
            folder.checkpoint(self._last_good)
            folder.board.add_iteration(metrics)
            if time.monotonic() >= self._next_image and learner.has_table and not learner.finished:
                table, tree = learner.deployed()
                interface, stationary = trainer.problem.interface, learner.settings.stationary
                policy = Policy(table.cpu(), interface, stationary, tree=tree and tree.to("cpu"))
                folder.board.add_policy(policy, learner.iteration)
                self._next_image = time.monotonic() + _SECONDS_PER_IMAGE

    def _log(self, folder: RunFolder, chunk: Chunk) -> None:
        interface, first = (
            self.trainer.problem.interface,
            self.trainer.learner.iteration * self.config.episodes,
        )
        folder.add_rollouts(chunk, first, interface.memory_values, interface.memory_choices)

    def _roll_back(self, folder: RunFolder) -> None:
        """Go back to the last whole iteration, and store it."""
        self.trainer.restore(self._last_good["trainer"])
        folder.checkpoint(self._last_good, force=True)

    def _save_policy(self, folder: RunFolder, interrupts: Interrupts) -> Policy:
        config = self.config
        with interrupts.allowed():  # a learner that has no table yet makes one now
            policy = self.trainer.policy(
                env=config.name, env_config=config.env, randomize=config.randomize, source=self._record
            )
        folder.save_policy(policy)
        return policy

    def _stored_marks(self) -> dict[str, Any] | None:
        """The fingerprint in the checkpoint that this run goes on from, if there is one."""
        path = None if self._resumed_from is None else self._resumed_from / CHECKPOINT
        return load_checkpoint(path, torch.device("cpu"))["problem"] if path and path.exists() else None

    def _resume(self) -> None:
        """Rank 0 reads the checkpoint, so that other machines need no copy."""
        if self._resumed_from is None:
            return
        path = self._resumed_from / CHECKPOINT
        found = load_checkpoint(path, self._ranks.device) if self._ranks.leads and path.exists() else None
        found = self._ranks.from_leader(found)
        if found is None:  # stopped within its first iteration
            return
        stored = flattened(found["config"]) | found["problem"]
        for key, value in (flattened(self._fixed["config"]) | self._fixed["problem"]).items():
            require(
                is_changeable(key) or stored.get(key, value) == value,
                f"{path} does not fit this run: its {key} changed since it was written; start a new run",
            )
        try:
            self.trainer.restore(found["trainer"])
        except (KeyError, TypeError) as error:
            raise MempiError(f"{path}: damaged checkpoint: {error} is missing or wrong") from error
        self._last_good = found | self._fixed
