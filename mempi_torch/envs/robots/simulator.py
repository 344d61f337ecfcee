"""A robot file behind the simulator contract."""

import warnings
from collections.abc import Mapping, Sequence
from math import tau
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.legacy import ROBOT_FILE
from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.alarm import Alarm
from mempi_torch.envs.robots.commands import Commands, add_motors, keep_first_inputs, require_motors
from mempi_torch.envs.robots.coordinates import OF_FRAMES
from mempi_torch.envs.robots.delays import FixedDelays, take_delays
from mempi_torch.envs.robots.drawing import draw_episode
from mempi_torch.envs.robots.loops import ClosedStarts, has_loops
from mempi_torch.envs.robots.motors import Motors
from mempi_torch.envs.robots.mounting import ON_JOINTS, lock_joints, mount, refuse_locked
from mempi_torch.envs.robots.overview import overview
from mempi_torch.envs.robots.physics import DIVERGED, Physics
from mempi_torch.envs.robots.physics_step import choose_step
from mempi_torch.envs.robots.readings import Readings, add_sensors
from mempi_torch.envs.robots.robot_file import RobotFile
from mempi_torch.envs.robots.settings import positive, require_among
from mempi_torch.envs.robots.snapshot import Names, Snapshot
from mempi_torch.envs.robots.starts import Starts, given_starts
from mempi_torch.envs.robots.suspects import note_suspects
from mempi_torch.envs.robots.task import Bounds, Goal, note_contradictions
from mempi_torch.envs.robots.unvaried import further_starts
from mempi_torch.runtime.constant import Constant, shortest
from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.checks.check import Finding
from mempi_torch.simulation.contract import Shape, Simulator, Step

_EPISODE_SECONDS = 8.0
_VIOLENT = 10  # the kinetic energy of a fall by the robot's whole size, in the goal's measure
_DIVERGENCE = "the physics diverged, which ends an episode; lower env.physics_step, or weaken the motors"


class MujocoSimulator(Simulator):
    """An MJCF or URDF file. The arguments are the keys of `env=mujoco`.

    A subclass may override `reward`, `failed`, `sense` and `edit`. The state is MuJoCo's qpos, qvel and act,
    and then what the file's delays remember.
    """

    time_step: float

    def __init__(
        self,
        path: str | Path,
        goal: Any = None,
        start: Any = None,
        bounds: Any = None,
        motors: Any = None,
        commands: Any = None,
        sensors: Any = None,
        lock: Any = None,
        parameters: Any = None,
        base: str = "auto",
        floor: bool | None = None,
        contacts: bool = True,
        time_step: float = 0.02,
        physics_step: float | None = None,
        engine: str = "auto",
        threads: int | None = None,
    ) -> None:
        self.time_step = positive(time_step, "env.time_step")
        self.horizon = getattr(self, "horizon", min(max(round(_EPISODE_SECONDS / self.time_step), 100), 2000))
        file = self._file = RobotFile(path)
        refuse_locked(file, lock_joints(file, lock), goal=goal, start=start, bounds=bounds, motors=motors)
        mount(file, base, floor, _bodies_named(goal, start, bounds))
        if not contacts:
            file.spec.option.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        add_motors(file, motors)
        self.edit(file.spec)
        keep_first_inputs(file)
        sensor_delays, motor_delays = take_delays(file, self.time_step)
        entries = add_sensors(file, sensors)

        self._physics = Physics(file, parameters, engine, threads)
        model = self._physics.model
        require_motors(file, model)
        self._names, self._width = Names(model), model.nq + model.nv + model.na
        self._goal, spans = Goal(self._names, goal, file.notes), given_starts(self._names, start)
        self._bounds = Bounds(self._names, bounds, self._goal, spans, file.notes)
        note_contradictions(self._goal, spans, self._bounds, file.notes)
        self._readings = Readings(model, entries, sensor_delays)
        if self._is_own("reward") or self._is_own("failed"):
            further_starts(self._names, self._readings, spans, None, file.notes)
        elif self._goal.targets:
            task = [*self._goal.targets, *self._bounds.spans]
            spans |= further_starts(self._names, self._readings, spans, task, file.notes)
        self._given = {"goal": bool(goal), "bounds": bool(bounds)}
        self._task = {"goal": self._goal.spans, "start": spans, "bounds": self._bounds.spans}
        self._starts: Starts | ClosedStarts = Starts(self._names, spans, self._goal, self._bounds)
        if has_loops(model):
            self._starts = ClosedStarts(model, self._starts, spans, self._goal.targets, file.notes)
        targets = {one.name: target for one, target in self._goal.targets.items()}
        self._motors = Motors(model)
        chosen = Commands(file, model, self._motors, commands, targets)
        self.sensors, self.actuators = self._readings.sensors, chosen.actuators
        self._mixing, self._idle, self._safe = map(Constant, (chosen.mixing, chosen.idle, chosen.safe))
        self._late = FixedDelays(
            [motor_delays[model.actuator(k).name] for k in range(model.nu)], [0] * model.nu
        )
        self._centres, self._periods = self._turns(targets)
        self._divergence = Alarm()
        note_suspects(file, model)
        asked = None if physics_step is None else positive(physics_step, "env.physics_step")
        choose_step(self._physics, self.time_step, asked, self._trials, file.notes)
        self.model_parameters = frozenset(self._physics.known) - {"time_step"}  # those of `env.parameters`
        # As attributes, where `mempi fit` looks for the values that it starts from.
        vars(self).update(
            {name: float(one.nominal) for name, one in self._physics.known.items()} | vars(self)
        )

    def reward(self, robot: Snapshot, commands: Tensor) -> Tensor:
        """[B], for the step that led to `robot`. By default from 0 to 1, for being at the goal."""
        return self._goal.reward(robot)

    def failed(self, robot: Snapshot) -> Tensor | None:
        """[B] bool, where an episode ends. By default, outside the bounds."""
        return self._bounds.exceeded(robot)

    def sense(self, robot: Snapshot, readings: Tensor, generator: torch.Generator) -> Tensor:
        """The readings [B, K] that the controller gets, from those of the configured sensors."""
        return readings

    def edit(self, spec: mujoco.MjSpec) -> None:
        """Change the model before it is compiled, as by adding an obstacle or a site."""

    def snapshot(self, state: Tensor) -> Snapshot:
        """Any batch of states, to be read by name. The motors are at rest."""
        return self._snapshot(state[:, : self._width], self._safe.like(state).expand(len(state), -1))

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        return self._begin(self._starts.usual(episodes, generator), generator)

    def exploring_starts(self, episodes: int, generator: torch.Generator) -> Step:
        """A pose drawn joint by joint may lie inside an obstacle or tear a string. Such a one is not used."""
        wide, usual = self._starts.exploring(episodes, generator), self._starts.usual(episodes, generator)
        after, _, diverged = self._physics.step(*self._held(wide))
        violent = self._goal.energy(after - wide) > _VIOLENT
        violent = violent if diverged is None else violent | diverged
        return self._begin(torch.where(violent[:, None], usual, wide), generator)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        before, sent, sensed = state.split([self._width, self._late.width, self._readings.delay.width], 1)
        controls = torch.addmm(self._idle.like(state), commands.to(state.dtype), self._mixing.like(state))
        controls, sent = self._late.passed(controls, sent)
        motion, fields, diverged = self._physics.step(before, controls)
        robot = Snapshot(
            self._physics,
            self._names,
            self._within_a_turn(motion),
            fields,
            lambda: self._physics.step(before, controls)[1],
        )
        exact, sensed = self._readings.delay.passed(self._readings.exact(robot), sensed)
        readings = self.sense(robot, self._readings.measured(exact, generator), generator)
        reward, failed = self.reward(robot, commands), self.failed(robot)
        if diverged is not None:  # it earns nothing more, and escapes no cost
            reward = torch.where(diverged, reward.nan_to_num().clamp(max=0) * self.horizon, reward)
            readings = readings.masked_fill(diverged[:, None] & ~(readings.abs() < DIVERGED), 0)
            # One that has ended is still stepped with the rest, and may well tumble and spin out of control.
            in_play = True if failed is None else ~failed & (self._goal.energy(before) < _VIOLENT)
            if self._divergence.rings(diverged & in_play):
                warnings.warn(_DIVERGENCE, stacklevel=1)
            failed = diverged if failed is None else failed | diverged
        state = robot.motion if state.shape[1] == self._width else torch.cat([robot.motion, sent, sensed], 1)
        return Step(state, readings, reward, failed)

    def set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        """Those of the model, such as `pole.mass`, and any numeric attribute of a subclass."""
        known = self._physics.known
        own = {name: values for name, values in parameters.items() if name not in known}
        for name in own:
            if not hasattr(self, name):
                require_among(name, known, str(self._file.path), "parameter")
        super().set_parameters(own)
        self._physics.set_parameters({name: values for name, values in parameters.items() if name in known})

    def draw(self, states: Tensor) -> Sequence[Sequence[Shape]]:
        model = self._physics.model
        return draw_episode(model, states[:, : model.nq].double().numpy())

    def random_commands(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """[*shape, actuators], on the CPU."""
        levels = [torch.tensor(actuator.values) for actuator in self.actuators]
        return torch.stack([one[torch.randint(len(one), shape, generator=generator)] for one in levels], -1)

    def robot_findings(self) -> list[Finding]:
        """What was loaded and assumed, and whether there is a task to train on."""
        findings = list(overview(self._file, self._physics.model, self, self._physics.substeps, self._task))
        for method, key in (("reward", "goal"), ("failed", "bounds")):
            calls = getattr(getattr(getattr(type(self), method), "__code__", None), "co_names", (method,))
            if self._given[key] and self._is_own(method) and method not in calls:
                message = f"env.{key} only shapes the starts, as `{method}` never calls super().{method}"
                findings.append(Finding("warning", "task", message))
        if not self._goal.targets and not self._is_own("reward") and not self._is_own("step"):
            model = self._physics.model
            free = [f"{model.body(model.jnt_bodyid[k]).name}.tilt" for k in geometry.free_joints(model)]
            example = f"'env.goal={{{[*free, *list(self._names.joints)[::-1], 'BODY.tilt'][0]}: 0}}'"
            message = (
                f"there is no task; give one such as {example}, or write one: mempi new NAME --from FILE"
            )
            findings.append(Finding("FAILED", "task", message))
        return findings

    def robot_record(self) -> dict[str, int]:
        """By which a run knows its file again. A legacy run has none, and so stays one when it is resumed."""
        return {} if self._file.legacy else {ROBOT_FILE: self._file.checksum()}

    def _is_own(self, method: str) -> bool:
        """Whether a subclass overrides it."""
        return getattr(type(self), method) is not getattr(MujocoSimulator, method)

    def _held(self, motion: Tensor) -> tuple[Tensor, Tensor]:
        """A start with the actuators' own state filled in, and the controls under which servos stay there."""
        controls = self._safe.like(motion).expand(len(motion), -1)
        if not self._physics.model.na and not any(one.is_servo for one in self._motors.responses):
            return motion, controls
        act, controls = self._motors.holding(self._physics.motor_lengths(motion, controls), controls)
        return torch.cat([motion[:, : self._width - act.shape[1]], act], 1), controls

    def _snapshot(self, motion: Tensor, controls: Tensor) -> Snapshot:
        return Snapshot(
            self._physics, self._names, motion, {}, lambda: self._physics.fields_at(motion, controls)
        )

    def _begin(self, motion: Tensor, generator: torch.Generator) -> Step:
        motion, controls = self._held(self._within_a_turn(motion))
        robot = self._snapshot(motion, controls)
        exact, state = self._readings.exact(robot), [robot.motion]
        if self._late.width:
            state.append(self._late.filled(controls))
        if self._readings.delay.width:
            state.append(self._readings.delay.filled(exact))
        return Step(
            torch.cat(state, 1), self.sense(robot, self._readings.measured(exact, generator), generator)
        )

    def _turns(self, targets: Mapping[str, float]) -> tuple[Constant, Constant]:
        """The centre and the period of each column of the motion. A period of 0 keeps every turn."""
        model, centres, periods = self._physics.model, np.zeros(self._width), np.zeros(self._width)
        coupled = model.eq_type == int(mujoco.mjtEq.mjEQ_JOINT)
        feedback = [response.stiffness != 0 for response in self._motors.responses]
        servos = np.isin(model.actuator_trntype, ON_JOINTS) & ((model.actuator_biasprm[:, 1] != 0) | feedback)
        wound = {
            *self._readings.counted,
            *(
                one.joint
                for one, (low, high) in self._bounds.spans.items()
                if one.is_angle and high - low >= tau
            ),
            *np.flatnonzero((model.jnt_stiffness != 0) | model.jnt_stiffnesspoly.any(1)),
            *model.wrap_objid[model.wrap_type == int(mujoco.mjtWrap.mjWRAP_JOINT)],
            *model.eq_obj1id[coupled],
            *model.eq_obj2id[coupled],
            *model.actuator_trnid[servos, 0],
        }
        for name, joint in self._names.joints.items():
            if geometry.is_angle(model, joint) and joint not in wound:
                column = model.jnt_qposadr[joint]
                centres[column], periods[column] = targets.get(name, 0), tau
        return Constant(centres), Constant(periods)

    def _within_a_turn(self, motion: Tensor) -> Tensor:
        """An angle that grew without end would lose its precision, and show the critic ever new states."""
        centres = self._centres.like(motion)
        return shortest(motion - centres, self._periods) + centres

    def _trials(self, episodes: int, steps: int) -> tuple[Tensor, Tensor]:
        generator = generator_for("cpu", "physics step")
        drawn = self.random_commands((steps, episodes), generator)
        return self._starts.usual(episodes, generator), drawn @ self._mixing.like(drawn) + self._idle.like(
            drawn
        )


def _bodies_named(*settings: object) -> set[str]:
    names = [str(name).rpartition(".") for given in settings if isinstance(given, Mapping) for name in given]
    return {part for part, _, kind in names if kind in OF_FRAMES}
