"""The keyframe called `home`, which is where a robot begins if its file has one."""

import mujoco
import numpy as np

from mempi_torch.envs.robots.geometry import HOME, Joint
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import listed


class Home:
    """Keeps that keyframe by name, since a spec's own rows go wrong once a joint is removed or added."""

    def __init__(self, spec: mujoco.MjSpec, notes: Notes, legacy: bool) -> None:
        self._positions: dict[str, np.ndarray] = {}
        self._activations: dict[str, np.ndarray] = {}
        names = [key.name for key in spec.keys]
        home = next((name for name in names if name.lower() == HOME and not legacy), None)
        if home is not None:
            self._read(spec.compile(), home, notes)
        if others := [name or "one without a name" for name in names if name != home]:
            notes.assumptions.append(f"only a keyframe called {HOME} is used, and not: {listed(others)}")
        for key in spec.keys:
            spec.delete(key)
        if home is not None:
            spec.add_key(name=HOME)

    def written_into(self, model: mujoco.MjModel) -> mujoco.MjModel:
        if mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_KEY, HOME) < 0:
            return model
        for joint in map(model.joint, range(model.njnt)):
            if (position := self._positions.get(joint.name)) is not None:
                model.key(HOME).qpos[joint.qposadr[0] :][: len(position)] = position
        for motor in map(model.actuator, range(model.nactuator)):
            if (activation := self._activations.get(motor.name)) is not None:
                model.key(HOME).act[motor.actadr[0] :][: len(activation)] = activation
        return model

    def _read(self, model: mujoco.MjModel, name: str, notes: Notes) -> None:
        data = mujoco.MjData(model)
        mujoco.mj_resetDataKeyframe(model, data, model.key(name).id)
        notes.assumptions.append(f"episodes begin at rest near the keyframe {name}; env.start replaces this")
        for joint in map(model.joint, range(model.njnt)):
            position = data.joint(joint.id).qpos.copy()
            if joint.type == int(Joint.mjJNT_FREE):  # its tilt and heading count from the file's own pose
                position, turn = position[:3], position[3:]
                if abs(turn @ model.qpos0[joint.qposadr[0] + 3 :][:4]) < 0.9999:
                    notes.doubts.append(
                        f"the keyframe {name} turns {model.body(joint.bodyid[0]).name}, which is left out; "
                        "give its tilt and heading in env.start"
                    )
            self._positions[joint.name] = position
        for motor in map(model.actuator, np.flatnonzero(model.actuator_actnum)):
            self._activations[motor.name] = data.act[motor.actadr[0] :][: motor.actnum[0]].copy()
