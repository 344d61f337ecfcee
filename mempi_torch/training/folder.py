"""A run's folder: who may write there, and the files that it ends up with."""

import json
import shutil
import time
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.storage import save_policy
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.contract import Metrics
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.sysid.logs.writer import LogWriter
from mempi_torch.training.checkpoint import save_checkpoint
from mempi_torch.training.resume import stored_form
from mempi_torch.training.tensorboard_log import Board

CHECKPOINT, ROLLOUTS = "checkpoint.pt", "rollouts.csv"
_RESULTS = (CHECKPOINT, "policy.json", "summary.json", "report.html", ROLLOUTS, "export")
_CHECKPOINT_SHARE = 0.1  # of the time, at most, goes into checkpoints


def require_unused(path: Path) -> None:
    for name in _RESULTS:
        require(
            not (path / name).exists(),
            f"{path} already holds a run ({name}); use resume={path}, or another hydra.run.dir",
        )
    config = path / "config.yaml"
    require(
        not config.exists() or config.read_bytes().startswith(b"format_version"),
        f"{config} would be overwritten; choose another hydra.run.dir",
    )


class RunFolder:
    """Held by rank 0 alone. resumed_from: the folder of the run that this one continues; often the same."""

    def __init__(self, path: Path, config: dict[str, Any], resumed_from: Path | None) -> None:
        self.path, self._config, self._resumed_from = path, config, resumed_from
        self._lock = FileLock(path / ".lock")
        self._next_checkpoint = 0.0
        self._log: LogWriter | None = None
        self._board: Board | None = None
        try:
            self._lock.acquire(blocking=False)
        except Timeout as error:
            raise MempiError(f"{path} is in use by a run that is still going") from error
        except OSError as error:
            raise MempiError(f"{path}: cannot write: {error.strerror}") from error
        if resumed_from != path:
            require_unused(path)

    def open(self, history: list[Metrics], rollout_bytes: int) -> None:
        write_atomically(self.path / "config.yaml", stored_form(self._config))
        self._board = Board(self.path, history)
        if self._config["save_rollouts"]:
            earlier = (self._resumed_from or self.path) / ROLLOUTS
            if rollout_bytes and self._resumed_from != self.path and earlier.exists():
                shutil.copyfile(earlier, self.path / ROLLOUTS)
            self._log = LogWriter(self.path / ROLLOUTS, rollout_bytes)

    @property
    def board(self) -> Board:
        assert self._board is not None
        return self._board

    def add_rollouts(self, chunk: Chunk, first_episode: int, memory_values: int, memory_choices: int) -> None:
        assert self._log is not None and chunk.states is not None
        episodes = torch.arange(chunk.entries.shape[1], device=chunk.entries.device) + chunk.first_episode
        ended = torch.zeros_like(episodes, dtype=torch.bool) if chunk.alive is None else ~chunk.alive[1:]
        observations, actions = chunk.columns[:-1] // memory_values, chunk.entries // memory_choices
        columns = (
            episodes + first_episode,
            chunk.stages,
            chunk.states[:-1],
            observations,
            actions,
            chunk.rewards,
            ended,
        )
        self._log.write(*map(chunk.taken, columns))

    def rollout_bytes(self) -> int:
        return 0 if self._log is None else self._log.flush()

    def checkpoint(self, content: dict[str, Any], force: bool = False) -> None:
        began = time.monotonic()
        if force or began >= self._next_checkpoint:
            save_checkpoint(self.path / CHECKPOINT, content)
            self._next_checkpoint = began + (time.monotonic() - began) / _CHECKPOINT_SHARE

    def save_policy(self, policy: Policy) -> None:
        for stale in ("summary.json", "report.html"):  # they describe the policy that is being replaced
            (self.path / stale).unlink(missing_ok=True)
        save_policy(policy, self.path / "policy.json")
        for format in ("python", "c"):
            export_policy(policy, format, self.path / "export")

    def save_summary(self, summary: dict[str, Any]) -> None:
        write_atomically(self.path / "summary.json", json.dumps(summary, indent=2) + "\n")

    def close(self) -> None:
        try:
            for writer in (self._log, self._board):
                if writer is not None:
                    writer.close()
        finally:
            self._lock.release()
