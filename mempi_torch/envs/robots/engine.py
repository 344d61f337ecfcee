"""Stepping many copies of a model from given states, on all the CPU's cores."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

import mujoco
import numpy as np
import torch
from mujoco.batch import Batch, SimulationError
from torch import Tensor

from mempi_torch.envs.robots.parameters import Parameter
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.notices import without_mujoco_warnings
from mempi_torch.runtime.threads import usable_cores

Stage = mujoco.mjtStage


class Engine(ABC):
    """Room for `capacity` copies of `model`, each with its own values of `parameters`. It keeps no state."""

    def __init__(self, model: mujoco.MjModel, capacity: int, parameters: Mapping[str, Parameter]) -> None:
        self.model, self.capacity, self._parameters = model, capacity, parameters
        self._is_inertial = any(parameter.is_inertial for parameter in parameters.values())
        self._applied: Tensor | None = None

    def set_values(self, values: Tensor) -> None:
        """values: [B, parameters], for the first B copies. Only those that changed cost anything."""
        if self._applied is None:
            self._applied = values.new_full((self.capacity, values.shape[1]), torch.nan)
        applied = self._applied.to(values)
        rows = (values != applied[: len(values)]).any(1).nonzero()[:, 0]
        if not len(rows):
            return
        changed = values[rows]
        for (name, parameter), least in zip(self._parameters.items(), changed.amin(0).tolist(), strict=True):
            require(least >= parameter.least, f"{name} cannot be {least:g}")
        self._write(rows, changed)
        self._applied = torch.cat([values, applied[len(values) :]])

    @abstractmethod
    def _write(self, rows: Tensor, values: Tensor) -> None:
        """Put values [N, parameters] into the models of N copies."""

    @abstractmethod
    def run(
        self, motion: Tensor, controls: Tensor, substeps: int, stage: int, fields: Collection[str]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The motion [B, qpos + qvel + act] after `substeps`, which may be 0, and fields of MjData there.

        stage: how much of MuJoCo's pipeline the fields need. A copy that fails gives NaN.
        """


def thread_count() -> int:
    """OMP_NUM_THREADS, as for torch, or else the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdecimal() and int(asked) > 0 else usable_cores()


class BatchEngine(Engine):
    def __init__(
        self, model: mujoco.MjModel, capacity: int, parameters: Mapping[str, Parameter], threads: int | None
    ) -> None:
        super().__init__(model, capacity, parameters)
        self._batch = Batch(model, capacity, min(threads or thread_count(), capacity))
        self._blank = self._batch.state[0].copy()
        self._ids = np.arange(capacity, dtype=np.int32)
        self._motion = slice(1, 1 + model.nq + model.nv + model.na)  # a row begins with the time
        self._controls = self._batch.bind("ctrl")

    def _write(self, rows: Tensor, values: Tensor) -> None:
        ids, numbers = rows.cpu().numpy(), values.cpu().numpy()
        for column, parameter in enumerate(self._parameters.values()):
            for field, indices, factors in parameter.entries:
                flat = self._batch.expand(field).reshape(self.capacity, -1)
                flat[ids[:, None], indices] = numbers[:, column, None] * factors
        if self._is_inertial:
            with without_mujoco_warnings():
                self._batch.set_const(ids)

    def run(
        self, motion: Tensor, controls: Tensor, substeps: int, stage: int, fields: Collection[str]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        batch, count = self._batch, len(motion)
        bound = {name: batch.bind(name) for name in fields}
        rows, ids = batch.state[:count], None if count == self.capacity else self._ids[:count]
        rows[:] = self._blank  # the solver's warm start too, so that nothing depends on an earlier call
        rows[:, self._motion], self._controls[:count] = motion.numpy(force=True), controls.numpy(force=True)
        try:
            with without_mujoco_warnings():
                batch.step(ids, substeps, stage) if substeps else batch.forward(ids, stage)
        except SimulationError as error:
            rows[error.ids] = np.nan

        def copied(array: np.ndarray) -> Tensor:
            with np.errstate(over="ignore"):
                own = array.astype(np.float64 if motion.dtype == torch.float64 else np.float32)
            return torch.from_numpy(own).to(motion.device)

        return copied(rows[:, self._motion]), {name: copied(field[:count]) for name, field in bound.items()}
