"""Stepping many copies of a model from given states, on all the CPU's cores."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping

import mujoco
import numpy as np
import torch
from mujoco.batch import Batch, SimulationError
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.parameters import Parameter
from mempi_torch.runtime.notices import without_mujoco_warnings
from mempi_torch.runtime.threads import usable_cores

_FEWEST_CONTACTS = 48
_COPIES_PER_CALL = 512  # for each thread; Ctrl-C is noticed only between calls


class Engine(ABC):
    """Room for `capacity` copies of `model`, each with its own values of `parameters`. It keeps no state.

    on_host: it works on the CPU, so looking at its results costs no wait.
    """

    on_host: bool

    def __init__(self, model: mujoco.MjModel, capacity: int, parameters: Mapping[str, Parameter]) -> None:
        self.model, self.capacity, self._parameters = model, capacity, parameters
        self._is_inertial = any(parameter.is_inertial for parameter in parameters.values())

    @abstractmethod
    def set_values(self, values: Tensor) -> None:
        """Put values [B, parameters] into the models of the first B copies."""

    @abstractmethod
    def run(
        self, motion: Tensor, controls: Tensor, substeps: int, fields: Mapping[str, int]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The motion [B, qpos + qvel + act] after `substeps`, which may be 0, and fields of MjData there.

        fields: each with the stage of MuJoCo's pipeline that it needs. A copy that fails gives NaN.
        """


def buffer_sizes(model: mujoco.MjModel) -> tuple[int, int]:
    """The contacts and the constraint rows to make room for in each copy, for an engine that cannot grow.

    There is room for each moving geom to lie on a plane while every joint is at a limit, and for more if
    the file's <size> asks for it.
    """
    solid = geometry.colliding(model)
    moving = int(geometry.moving(model)[model.geom_bodyid[solid]].sum())
    contacts = max(_FEWEST_CONTACTS, 4 * moving, model.nconmax)
    dimension = max([3, *model.geom_condim[solid], *model.pair_dim])
    rows = 6 * model.neq + model.nv + model.njnt + 2 * model.ntendon + 2 * (dimension - 1) * contacts
    return contacts, int(max(rows, model.njmax))


def thread_count() -> int:
    """OMP_NUM_THREADS, as for torch, or else the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdecimal() and int(asked) > 0 else usable_cores()


class BatchEngine(Engine):
    on_host = True

    def __init__(
        self, model: mujoco.MjModel, capacity: int, parameters: Mapping[str, Parameter], threads: int | None
    ) -> None:
        super().__init__(model, capacity, parameters)
        threads = min(threads or thread_count(), capacity)
        self._batch, self._at_once = Batch(model, capacity, threads), _COPIES_PER_CALL * threads
        self._blank = self._batch.state[0].copy()
        self._ids = np.arange(capacity, dtype=np.int32)
        self._motion = slice(1, 1 + model.nq + model.nv + model.na)  # a row begins with the time
        self._controls = self._batch.bind("ctrl")
        self._applied = np.full((capacity, len(parameters)), np.nan)

    def set_values(self, values: Tensor) -> None:
        """Only the copies whose values changed cost anything."""
        given = values.numpy(force=True)
        ids = np.flatnonzero((given != self._applied[: len(given)]).any(1))
        if not len(ids):
            return
        numbers = self._applied[ids] = given[ids]
        for column, parameter in enumerate(self._parameters.values()):
            for field, indices, factors in parameter.entries:
                flat = self._batch.expand(field).reshape(self.capacity, -1)
                flat[ids[:, None], indices] = numbers[:, column, None] * factors
        if self._is_inertial:
            with without_mujoco_warnings():
                self._batch.set_const(ids)

    def run(
        self, motion: Tensor, controls: Tensor, substeps: int, fields: Mapping[str, int]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        batch, count, stage = self._batch, len(motion), max(fields.values(), default=0)
        bound = {name: batch.bind(name) for name in fields}
        rows = batch.state[:count]
        rows[:] = self._blank  # the solver's warm start too, so that nothing depends on an earlier call
        rows[:, self._motion], self._controls[:count] = motion.numpy(force=True), controls.numpy(force=True)
        for first in range(0, count, self._at_once):
            ids = self._ids[first : min(first + self._at_once, count)]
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
