"""The same on MuJoCo Warp, whose arrays torch shares on a GPU."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

import mujoco
import mujoco_warp
import torch
import warp
from torch import Tensor

from mempi_torch.envs.robots.alarm import Alarm
from mempi_torch.envs.robots.engine import Engine, buffer_sizes
from mempi_torch.envs.robots.parameters import Parameter, field_of
from mempi_torch.runtime.constant import Constant
from mempi_torch.runtime.errors import MempiError

_DERIVED = ("body_subtreemass", "body_invweight0", "dof_invweight0", "tendon_invweight0", "actuator_acc0")
_Overflow = mujoco_warp.OverflowType
_HARMLESS = int(_Overflow.ITERATIONS | _Overflow.LS_ITERATIONS)  # plain MuJoCo also goes on after these
_DIVERGED = int(_Overflow.BADQACC)


class WarpEngine(Engine):
    """It always steps all `capacity` copies, by replaying a captured graph of kernels."""

    on_host = False

    def __init__(
        self, model: mujoco.MjModel, capacity: int, parameters: Mapping[str, Parameter], device: torch.device
    ) -> None:
        super().__init__(model, capacity, parameters)
        warp.config.log_level = warp.LOG_WARNING
        warp.init()
        self._device, self._graphs = device, dict[tuple[int, bool], Any]()
        entries = [entry for parameter in parameters.values() for entry in parameter.entries]
        varied = {entry.field for entry in entries} | set(_DERIVED if self._is_inertial else ())
        model, (contacts, rows), self._overflow = copy(model), buffer_sizes(model), Alarm()
        model.opt.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_AUTORESET)  # Warp has none to disable
        for field, indices, _ in entries:  # Warp leaves out for good a force whose coefficient is 0 now
            if field in ("dof_damping", "dof_frictionloss", "jnt_stiffness"):
                field_of(model, field).flat[indices] += 1e-12
        with self._scope():
            try:
                self._model = mujoco_warp.put_model(
                    model, {field: capacity for field in varied if not field.startswith("opt.")}
                )
                self._data = mujoco_warp.make_data(model, nworld=capacity, nconmax=contacts, njmax=rows)
            except (NotImplementedError, ValueError) as error:
                raise MempiError(
                    f"MuJoCo Warp cannot run this model: {error}; use env.engine=mujoco"
                ) from error
            self._model.opt.deterministic = True  # the learner restarts only a simulator that repeats itself
            self._model.opt.warn_overflow = 0  # it would print a line for each copy, in each step
            if device.type == "cuda":  # before CUDA 12.4, the solver has to run all its iterations
                self._model.opt.graph_conditional = warp.is_conditional_graph_supported()
            for name in (field[4:] for field in varied if field.startswith("opt.")):
                shared = getattr(self._model.opt, name)
                setattr(
                    self._model.opt, name, warp.array(shared.numpy().repeat(capacity, 0), dtype=shared.dtype)
                )
        self._entries = [
            (column, field, Constant(indices), Constant(factors))
            for column, parameter in enumerate(parameters.values())
            for field, indices, factors in parameter.entries
        ]

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """Warp has its own stream, since torch's default one cannot be captured. Each waits for the other."""
        device = warp.device_from_torch(self._device)
        stream = warp.stream_from_torch(self._device) if device.is_cuda else None
        with warp.ScopedDevice(device):
            if stream is not None:
                device.stream.wait_stream(stream)
            yield
            if stream is not None:
                stream.wait_stream(device.stream)

    def set_values(self, values: Tensor) -> None:
        for column, field, indices, factors in self._entries:
            owner = self._model.opt if field.startswith("opt.") else self._model
            flat = warp.to_torch(getattr(owner, field.removeprefix("opt."))).view(self.capacity, -1)
            flat[: len(values), indices.like(flat)] = values[:, column, None].to(flat) * factors.like(flat)
        if self._is_inertial:
            with self._scope():
                mujoco_warp.set_const(self._model, self._data, restore=False)

    def run(
        self, motion: Tensor, controls: Tensor, substeps: int, fields: Mapping[str, int]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        data, count, model = self._data, len(motion), self.model
        graph = self._graph(substeps, bool(fields))
        parts = [warp.to_torch(array) for array in (data.qpos, data.qvel, data.act)]
        inputs = (*motion.split([model.nq, model.nv, model.na], 1), controls)
        for shared, given in zip((*parts, warp.to_torch(data.ctrl)), inputs, strict=True):
            shared[:count], shared[count:] = given, given[0]
        for array in (data.time, data.qacc_warmstart, data.overflow):
            warp.to_torch(array).zero_()
        with self._scope():
            warp.capture_launch(graph)
        flags = warp.to_torch(data.overflow)[:count]
        failed = (flags & _DIVERGED) != 0
        if self._overflow.rings(~failed & ((flags & ~_HARMLESS) != 0)):
            contacts, rows = buffer_sizes(model)
            warnings.warn(
                f"MuJoCo Warp had no room for some contacts, and lost them; use env.engine=mujoco, or add "
                f'<size nconmax="{4 * contacts}" njmax="{4 * rows}"/> to the file\'s <mujoco>',
                stacklevel=1,
            )
        after = torch.cat([part[:count] for part in parts], 1).masked_fill(failed[:, None], torch.nan)
        outputs = {name: warp.to_torch(getattr(data, name))[:count].to(motion, copy=True) for name in fields}
        return after.to(motion), outputs

    def _graph(self, substeps: int, outputs: bool) -> Any:
        if (substeps, outputs) not in self._graphs:
            with self._scope():
                self._launch(min(substeps, 1), outputs)  # which compiles the kernels
                with warp.ScopedCapture() as capture:
                    self._launch(substeps, outputs)
            self._graphs[substeps, outputs] = capture.graph
        return self._graphs[substeps, outputs]

    def _launch(self, substeps: int, outputs: bool) -> None:
        for _ in range(substeps):
            mujoco_warp.step(self._model, self._data)
        if outputs or not substeps:
            mujoco_warp.forward(self._model, self._data)
