"""How many physics steps make a control step."""

from collections.abc import Callable
from copy import copy
from math import ceil
from typing import NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.robots import geometry
from mempi_torch.envs.robots.engine import BatchEngine
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.physics import Physics
from mempi_torch.runtime.errors import require


class _Allowance(NamedTuple):
    """The longest step in s, and the errors allowed in half of the trial's steps and in nine tenths."""

    longest: float
    typical: float
    worst: float


_FIXED = _Allowance(0.002, 0.02, 0.2)  # MuJoCo's default step
_FREE = _Allowance(0.005, 0.05, 0.5)  # a quarter of a contact's time constant; impacts are rough at any step
_EPISODES, _STEPS = 4, 20
_MANY_SUBSTEPS, _MOST_SUBSTEPS = 50, 20_000
# The discrete integrator keeps a stiff servo, spring or damper accurate at a step that Euler's cannot take.
_EULER, _DISCRETE = int(mujoco.mjtIntegrator.mjINT_EULER), int(mujoco.mjtIntegrator.mjINT_DISCRETE)
# From a number of episodes and of steps, to their starts [B, D] and random controls [steps, B, controls].
Trials = Callable[[int, int], tuple[Tensor, Tensor]]


def choose_step(
    physics: Physics, time_step: float, asked: float | None, trials: Trials, notes: Notes
) -> None:
    """The file's step, shortened until it divides `time_step`, unless a longer one does as well."""
    own, integrator = physics.model.opt.timestep, int(physics.model.opt.integrator)
    substeps = _substeps(time_step, asked or own)
    require(
        substeps <= _MOST_SUBSTEPS,
        f"a control step of {time_step:g} s would take {substeps:,} physics steps; raise env.physics_step",
    )
    if asked is not None:
        physics.set_step(
            time_step, substeps, _DISCRETE if asked > own and integrator == _EULER else integrator
        )
        return
    physics.set_step(time_step, substeps, integrator)
    allowance = _FREE if geometry.free_joints(physics.model) else _FIXED
    if found := _fewer(physics, time_step, allowance, trials):
        physics.set_step(time_step, *found)
        notes.assumptions.append(
            f"a physics step of {time_step / found[0]:.3g} s replaces {own:g} s, as a trial moved the "
            f"robot alike, to {allowance.typical:.0%}; env.physics_step={own:g} undoes this"
        )
    elif abs(substeps * own / time_step - 1) > 1e-6:
        notes.assumptions.append(f"the physics step of {own:g} s is shortened, to divide env.time_step")
    if physics.substeps > _MANY_SUBSTEPS:
        notes.doubts.append(
            f"training is slow with {physics.substeps} physics steps in a control step; a longer "
            "env.physics_step is faster and less exact"
        )


def _substeps(time_step: float, longest: float) -> int:
    return ceil(time_step / longest * (1 - 1e-9))


def _fewer(
    physics: Physics, time_step: float, allowance: _Allowance, trials: Trials
) -> tuple[int, int] | None:
    """The fewest substeps that change the speeds as the model's own do, and their integrator."""
    doubling = [_substeps(time_step, allowance.longest) * 2**k for k in range(12)]
    if not (counts := [count for count in doubling if 2 * count <= physics.substeps]):
        return None
    model, (start, controls) = physics.lean, trials(_EPISODES, _STEPS)
    engine, states = BatchEngine(model, _EPISODES, {}, 1), [start.double()]
    for control in controls:
        states.append(engine.run(states[-1], control, physics.substeps, {})[0])
    before, after = torch.cat(states[:-1]), torch.cat(states[1:])

    def size(difference: Tensor) -> np.ndarray:
        """Of the speeds, weighed by inertia so that they share a unit."""
        speeds = difference[:, model.nq : model.nq + model.nv].clamp(-1e30, 1e30)
        return np.sqrt(speeds.numpy() ** 2 @ model.dof_M0)

    allowed, own = np.median(size(after - before)) * np.array(allowance[1:]), int(model.opt.integrator)
    for count in counts:
        for integrator in [own, _DISCRETE] if own == _EULER else [own]:
            coarse = copy(model)
            coarse.opt.timestep, coarse.opt.integrator = time_step / count, integrator
            guess, _ = BatchEngine(coarse, len(before), {}, 1).run(before, controls.flatten(0, 1), count, {})
            if (np.quantile(size(guess - after), [0.5, 0.9]) <= allowed).all():
                return count, integrator
    return None
