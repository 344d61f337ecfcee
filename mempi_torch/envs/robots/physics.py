"""A robot's dynamics as a function of its state, its controls and its parameters."""

import warnings
from collections.abc import Mapping
from copy import copy
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots.alarm import Alarm
from mempi_torch.envs.robots.engine import BatchEngine, Engine
from mempi_torch.envs.robots.parameters import OF_BODIES, Entry, Parameter, field_of, parameters_of
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import by_name, number, require_among
from mempi_torch.runtime.errors import MempiError, import_extra, require
from mempi_torch.runtime.notices import without_mujoco_warnings

DIVERGED = 1e6  # no position or speed of a robot is this large, in SI units


class Physics:
    """model: the file's, with every body and geom. The engines run a leaner one, with the same joints.

    known: the parameters that can be set. fixed: values that replace the file's.
    fields: the outputs of MjData that something has asked for, with the stage that makes each fresh.
    """

    def __init__(self, file: RobotFile, fixed: object, engine: str, threads: int | None) -> None:
        require(
            engine in ("auto", "mujoco", "warp"), f"env.engine must be auto, mujoco or warp, not {engine!r}"
        )
        require(threads is None or threads >= 1, f"env.threads must be at least 1, not {threads}")
        if engine == "warp":
            import_extra("mujoco_warp", "warp")
        self._file, self._choice, self._threads = file, engine, threads
        self.model, self.substeps = file.compiled(), 1
        require(self.model.npluginstate == 0, f"{file.path}: a plugin keeps a state of its own; remove it")
        self._fixed = {
            require_among(name, parameters_of(self.model), "env.parameters", "parameter"): number(
                value, f"env.parameters.{name}"
            )
            for name, value in by_name(fixed, "env.parameters", "{pole.mass: 0.1}").items()
        }
        self._values: dict[str, Tensor] = {}
        if self._fixed:
            self.model = file.compiled(self._prepared_spec())
        self._fix(self.model)
        self.known = parameters_of(self.model)
        self.fields: dict[str, int] = {}
        self._lean: mujoco.MjModel | None = None
        self._engines: dict[object, Engine] = {}
        self._current: dict[Engine, int] = {}  # the engines that hold `_values`, and for how many episodes
        self._alarms: dict[str, Alarm] = {}

    def __deepcopy__(self, _: dict[int, Any]) -> "Physics":
        """The models are shared, since nothing changes them. A copy makes its own engines."""
        twin = copy(self)
        twin.fields, twin._values, twin._engines = dict(self.fields), dict(self._values), {}
        twin._current, twin._alarms = {}, {}
        return twin

    def set_step(self, time_step: float, substeps: int, integrator: int) -> None:
        self.model.opt.timestep, self.model.opt.integrator = time_step / substeps, integrator
        self.substeps = substeps
        entry = Entry("opt.timestep", np.array([0]), np.array([1 / substeps]))
        self.known["time_step"] = Parameter(time_step, [entry], 1e-9)
        self._forget()

    def set_parameters(self, values: Mapping[str, Tensor]) -> None:
        """Each is [B], or one value for all episodes."""
        for name, given in values.items():
            if self._alarms.setdefault(name, Alarm()).rings(~(given >= self.known[name].least)):
                raise MempiError(f"{name} cannot be {float(given.min()):g}")
        if not values.keys() <= self._values.keys():
            self._forget()
        self._values, self._current = self._values | dict(values), {}

    @property
    def lean(self) -> mujoco.MjModel:
        """Bodies that are fixed together are fused in a URDF, unless a parameter needs them apart."""
        if self._lean is None:
            spec = self._prepared_spec()
            spec.compiler.fusestatic = spec.compiler.discardvisual = self._file.is_urdf
            lean = self._file.compiled(spec)
            if any(lean.joint(k).name != self.model.joint(k).name for k in range(lean.njnt)):
                lean = self._file.compiled(self._prepared_spec())
            lean.opt.timestep, lean.opt.integrator = self.model.opt.timestep, self.model.opt.integrator
            # After a divergence MuJoCo would go back to the file's pose, which may well be the goal.
            lean.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_AUTORESET)
            lean.opt.enableflags &= ~int(mujoco.mjtEnableBit.mjENBL_SLEEP | mujoco.mjtEnableBit.mjENBL_ENERGY)
            self._fix(lean)
            self._lean = lean
        return self._lean

    def step(self, before: Tensor, controls: Tensor) -> tuple[Tensor, dict[str, Tensor], Tensor | None]:
        """The motion after a control step, `fields` there, and the episodes that diverged, or None.

        Those are left as they were before the step. On a GPU they are always a mask, since finding out
        that there are none would be a wait.
        """
        engine = self._prepared(before)
        asked = self.fields if engine.on_host else {}
        motion, fields = engine.run(before, controls, self.substeps, asked)
        if engine.on_host and float(motion.abs().max()) < DIVERGED:
            return motion, fields, None
        diverged = ~(motion.abs().amax(1) < DIVERGED)
        motion = torch.where(diverged[:, None], before, motion)
        afresh = self.fields_at(motion, controls) if self.fields else {}
        for name, values in fields.items():  # no episode's values may depend on another's divergence
            afresh[name][~diverged] = values[~diverged]
        return motion, afresh, diverged

    def fields_at(self, motion: Tensor, controls: Tensor) -> dict[str, Tensor]:
        return self._prepared(motion).run(motion, controls, 0, self.fields)[1]

    def motor_lengths(self, motion: Tensor, controls: Tensor) -> Tensor:
        """[B, actuators], without adding them to the fields that every step works out."""
        asked = {"actuator_length": int(mujoco.mjtStage.mjSTAGE_POS)}
        return self._prepared(motion).run(motion, controls, 0, asked)[1]["actuator_length"]

    def _prepared(self, motion: Tensor) -> Engine:
        """An engine for these episodes, which holds their parameters."""
        engine, count = self._engine(len(motion), motion.device), len(motion)
        if self._values and self._current.get(engine) != count:
            for name, values in self._values.items():
                require(
                    values.numel() in (1, count), f"{name} has {values.numel()} values for {count} episodes"
                )
            columns = [
                self._values[name].to(motion.device).clamp(min=self.known[name].floor).expand(count)
                for name in self._varied()
            ]
            engine.set_values(torch.stack(columns, 1))
            self._current[engine] = count
        return engine

    def _prepared_spec(self) -> mujoco.MjSpec:
        """The file's, without the shortcuts by which MuJoCo would ignore a parameter that is set."""
        spec = self._file.spec.copy()
        highest = max((geom.priority for geom in spec.geoms), default=0)
        for part, _, kind in (name.rpartition(".") for name in (*self._fixed, *self._values)):
            if kind in OF_BODIES:
                spec.body(part).simple = False  # or its centre of mass would be taken as fixed
                for body in (spec.body(part), *spec.body(part).bodies):
                    body.fuse = False
            elif kind == "friction" and part:  # or the other geom's friction would count, if it is larger
                spec.geom(part).priority, spec.geom(part).condim = highest + 1, max(spec.geom(part).condim, 3)
        return spec

    def _forget(self) -> None:
        self._lean, self._engines, self._current = None, {}, {}

    def _fix(self, model: mujoco.MjModel) -> None:
        for name, parameter in parameters_of(model).items() if self._fixed else ():
            if name in self._fixed:
                value = self._fixed[name]
                require(value >= parameter.least, f"env.parameters: {name} cannot be {value:g}")
                for field, indices, factors in parameter.entries:
                    field_of(model, field).flat[indices] = max(value, parameter.floor) * factors
        if self._fixed:
            with without_mujoco_warnings():
                mujoco.mj_setConst(model, mujoco.MjData(model))

    def _varied(self) -> list[str]:
        return sorted(self._values, key=lambda name: (name.endswith(".inertia"), name != "friction"))

    def _engine(self, count: int, device: torch.device) -> Engine:
        capacity, on_warp = 1 << (count - 1).bit_length(), self._uses_warp(device)
        key = (device, capacity) if on_warp else None  # Warp cannot step a part of its copies
        if key not in self._engines or self._engines[key].capacity < count:
            located = self.known | parameters_of(self.lean) if self._values else {}
            varied = {name: located[name] for name in self._varied()}
            if on_warp:
                warp_engine = import_module("mempi_torch.envs.robots.warp_engine").WarpEngine
                self._engines[key] = warp_engine(self.lean, capacity, varied, device)
            else:
                self._engines[key] = BatchEngine(self.lean, capacity, varied, self._threads)
        return self._engines[key]

    def _uses_warp(self, device: torch.device) -> bool:
        if self._choice == "auto" and device.type == "cuda":
            self._choice = "cuda" if find_spec("mujoco_warp") else "mujoco"
            if self._choice == "mujoco":
                warnings.warn(
                    "MuJoCo steps on the CPU; for the GPU, run: pip install '.[warp]'", stacklevel=1
                )
        return self._choice in ("warp", device.type)
