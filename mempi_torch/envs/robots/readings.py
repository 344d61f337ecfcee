"""What the controller reads: encoders, a gyro, an accelerometer, or the file's own sensors."""

from collections.abc import Mapping
from dataclasses import replace
from math import pi, tau
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.delays import FixedDelays
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import by_name, listed, number, positive, require_among, unused
from mempi_torch.envs.robots.snapshot import Snapshot
from mempi_torch.policy.declarations.config_entries import entry_settings
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.constant import Constant
from mempi_torch.runtime.errors import require

_Kind = mujoco.mjtSensor
_INERTIAL = {"gyro": _Kind.mjSENS_GYRO, "accelerometer": _Kind.mjSENS_ACCELEROMETER}
_ON_JOINTS = {_Kind.mjSENS_JOINTPOS: "encoder", _Kind.mjSENS_JOINTVEL: "speed"}
_SOURCES = ("encoder", "speed", *_INERTIAL, "sensor")
_SETTINGS = ("axes", "counts", "resolution", "noise", "wrap", "limits")
_UNITS = {
    _Kind.mjSENS_GYRO: "rad/s",
    _Kind.mjSENS_ACCELEROMETER: "m/s^2",
    _Kind.mjSENS_VELOCIMETER: "m/s",
    _Kind.mjSENS_FRAMEPOS: "m",
    _Kind.mjSENS_RANGEFINDER: "m",
    _Kind.mjSENS_TOUCH: "N",
    _Kind.mjSENS_FORCE: "N",
    _Kind.mjSENS_TORQUE: "N m",
}
_CLOCK = "a clock only grows, and a board's differs from the simulation's"
Entries = dict[str, dict[str, Any]]


def add_sensors(file: RobotFile, given: object) -> Entries:
    """The entries of `env.sensors`, or their default. A gyro or accelerometer becomes one of the file's."""
    spec, own = file.spec, [sensor.name for sensor in file.spec.sensors]
    joints = geometry.scalar_joints(file.compiled())
    clocks = [one.name for one in spec.sensors if one.type == _Kind.mjSENS_CLOCK and not file.legacy]
    chosen = by_name(given, "env.sensors", "{arm: {encoder: hinge, counts: 2048}}", may_list=True)
    default = [name for name in own if name not in clocks]
    if not chosen and clocks:
        file.notes.assumptions.append(f"{listed(clocks)} is not read, as {_CLOCK}")
    if not chosen and not default and joints:
        file.notes.assumptions.append("the file has no sensors, so each hinge and slide has an encoder")
    entries = {}
    for name, entry in (chosen or dict.fromkeys(default or joints)).items():
        key = f"env.sensors.{name}"
        settings = entry_settings(entry, key, (*_SOURCES, *_SETTINGS))
        sources = [source for source in _SOURCES if source in settings]
        require(len(sources) <= 1, f"{key}: give only one of {' and '.join(sources)}")
        if not sources:
            require_among(name, [*own, *joints], "env.sensors", "sensor or joint")
            settings["sensor" if name in own else "encoder"] = name
        elif sources[0] in _INERTIAL:
            sites, bodies = {site.name for site in spec.sites}, [body.name for body in spec.bodies[1:]]
            place = require_among(
                settings.pop(sources[0]), [*sorted(sites - {""}), *bodies], key, "site or body"
            )
            if place not in sites:
                spec.body(place).add_site(name=place, pos=[0, 0, 0], quat=[1, 0, 0, 0])
            settings["sensor"] = unused(name, {sensor.name for sensor in spec.sensors})
            spec.add_sensor(
                name=settings["sensor"],
                type=_INERTIAL[sources[0]],
                objtype=mujoco.mjtObj.mjOBJ_SITE,
                objname=place,
            )
        require(settings.get("sensor") not in clocks, f"{key}: {_CLOCK}; leave it out")
        entries[name] = settings
    return entries


class _Channel(NamedTuple):
    """column: in qpos, qvel and sensordata, side by side. stage: of MuJoCo's pipeline, if it needs one."""

    sensor: Sensor
    column: int
    stage: int
    noise: float
    resolution: float
    delay: float


class Readings:
    """counted: the joints whose whole turns some reading counts. columns: see `_Channel`."""

    def __init__(self, model: mujoco.MjModel, entries: Entries, delays: Mapping[str, float]) -> None:
        self._speeds_end, self._delays = model.nq + model.nv, delays
        self.counted: set[int] = set()
        channels = [channel for entry in entries.items() for channel in self._channels(model, *entry)]
        require(
            len(channels) > 0,
            "the robot has no sensor, hinge or slide to read; add some, as in "
            f"'env.sensors={{gyro: {{gyro: {model.body(1).name}}}}}'",
        )
        self.sensors = [channel.sensor for channel in channels]
        self.stage = max(channel.stage for channel in channels)
        self.delay = FixedDelays(
            [one.delay for one in channels], [tau * bool(one.wrap) for one in self.sensors]
        )
        self.columns = Constant([channel.column for channel in channels])
        self._noise = Constant([channel.noise for channel in channels])
        self._coarse = Constant([channel.resolution > 0 for channel in channels])
        self._resolutions = Constant([channel.resolution or 1.0 for channel in channels])

    def exact(self, robot: Snapshot) -> Tensor:
        """[B, K], before any delay, noise or rounding."""
        signals = robot.motion
        if self.stage:
            positions_and_speeds = signals[:, : self._speeds_end]
            signals = torch.cat([positions_and_speeds, robot.field("sensordata", self.stage)], 1)
        return signals.index_select(1, self.columns.like(signals))

    def measured(self, values: Tensor, generator: torch.Generator) -> Tensor:
        if self._noise.values.any():
            draws = torch.randn(values.shape, generator=generator, device=generator.device)
            values = values + draws * self._noise.like(values)
        if self._coarse.values.any():
            step = self._resolutions.like(values)
            values = torch.where(self._coarse.like(values), (values / step).round() * step, values)
        return values

    def _channels(self, model: mujoco.MjModel, name: str, settings: dict[str, Any]) -> list[_Channel]:
        key, joints = f"env.sensors.{name}", geometry.scalar_joints(model)
        noise, delay, joint, stage, unit = 0.0, 0.0, None, 0, ""
        source = next(source for source in _SOURCES if source in settings)
        if source == "sensor":
            known = [model.sensor(k).name for k in range(model.nsensor)]
            index = known.index(require_among(settings[source], known, key, "sensor"))
            kind, stage = _Kind(model.sensor_type[index]), int(model.sensor_needstage[index])
            noise, delay, unit = (
                model.sensor_noise[index],
                self._delays.get(known[index], 0),
                _UNITS.get(kind, ""),
            )
            columns = model.nq + model.nv + model.sensor_adr[index] + np.arange(model.sensor_dim[index])
            if kind in _ON_JOINTS and not model.sensor_cutoff[index]:
                source, joint, stage = _ON_JOINTS[kind], int(model.sensor_objid[index]), 0
        else:
            joint = joints[require_among(settings[source], joints, key, "hinge or slide")]
        turns = joint is not None and geometry.is_hinge(model, joint)
        if joint is not None:
            unit = ("rad" if turns else "m") + "/s" * (source == "speed")
            columns = [model.nq + model.jnt_dofadr[joint] if source == "speed" else model.jnt_qposadr[joint]]
        is_angle = joint is not None and source == "encoder" and geometry.is_angle(model, joint)
        wraps = settings.get("wrap", is_angle)
        require(wraps is False or wraps is is_angle, f"{key}.wrap may only be false, to count whole turns")
        if joint is not None and is_angle and not wraps:
            self.counted.add(joint)
        resolution = (
            positive(settings["resolution"], f"{key}.resolution") if "resolution" in settings else 0.0
        )
        if "counts" in settings:
            require(
                turns and source == "encoder", f"{key}: counts are for a hinge's encoder; give resolution"
            )
            resolution = tau / positive(settings["counts"], f"{key}.counts")
        noise = number(settings.get("noise", noise), f"{key}.noise")
        require(noise >= 0, f"{key}.noise must not be below 0")
        sensor = Sensor.learned(name, unit, (-pi, pi) if wraps else None, settings.get("limits"))
        if joint is not None and source == "encoder" and model.jnt_limited[joint]:
            sensor = replace(sensor, travel=model.jnt_range[joint])
        return [
            _Channel(replace(sensor, name=label), column, stage, noise, resolution, delay)
            for label, column in _labelled(name, list(map(int, columns)), settings.get("axes"), key)
        ]


def _labelled(name: str, columns: list[int], axes: object, key: str) -> list[tuple[str, int]]:
    if len(columns) == 1:
        require(axes is None, f"{key}: it gives one number, so it has no axes")
        return [(name, columns[0])]
    labels = {3: "xyz", 4: "wxyz"}.get(len(columns), map(str, range(len(columns))))
    known = dict(zip(labels, columns, strict=True))
    wanted = by_name(axes, f"{key}.axes", "[x, z]", may_list=True) or known
    return [(f"{name}_{axis}", known[require_among(axis, known, f"{key}.axes", "axis")]) for axis in wanted]
