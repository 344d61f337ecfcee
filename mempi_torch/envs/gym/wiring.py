"""What the controller reads and commands, and what training sees, from the config and the spaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml

from mempi_torch.envs.gym.actions import Actions
from mempi_torch.envs.gym.bins import changes_of, declared, needs_pilot
from mempi_torch.envs.gym.names import Entries, Names
from mempi_torch.envs.gym.quantities import Sources
from mempi_torch.envs.gym.vector.vector_env import VectorEnv
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.config_folder import CONFIG_FOLDER

MAX_BINNED = 4  # continuous numbers in an observation whose cells are not learned unasked


class Wiring:
    """The arguments are those of `GymSimulator`. The vector env is told which attributes to read.

    asked: a setting calls for learned cells.
    learned: the cells are learned, so the state has no bins.
    former_names: {observation_0: sensor, action_0: actuator, ...}, where those are named for a Dict's keys.
    inputs, state: the columns of a step's readings and of its state.
    """

    def __init__(
        self,
        envs: VectorEnv,
        sensors: Entries | None,
        state: Entries | None,
        actuators: Entries | None,
        asked: bool,
        hide: Sequence[int | str] | None,
        changes: bool,
        legacy: bool,
    ) -> None:
        sample, self._warn = envs.sample(), envs.recipe.warn
        sources = Sources(sample, legacy)
        preset = {} if asked else _shipped_config(envs.recipe.id)
        wanted = {"sensors": sensors, "state": state, "actuators": actuators}
        if borrowed := [key for key, entries in wanted.items() if entries is None and preset]:
            self._warn(f"took {', '.join(borrowed)} from env={preset['name']}")
            sensors, state, actuators = (preset[key] if key in borrowed else wanted[key] for key in wanted)
        continuous = sum(not element.discrete for element in sources.elements)
        self.learned = asked or (sensors is None and continuous > MAX_BINNED and not legacy)
        self.actions = Actions(actuators, sample.actions.elements, self.learned, by_key=not legacy)

        hidden = sources.hidden(hide)
        self._sensed = sources.quantities(sensors, "sensors", hidden)
        self._sensed += changes_of(self._sensed) if changes else []
        self.inputs = [quantity for quantity in self._sensed if quantity.columns]
        numbered = Names("observation", sources.elements, by_key=False).all
        former = {numbered[q.columns[0]]: q.name for q in self.inputs if sensors is None}
        if actuators is None:
            commands = Names("action", self.actions.elements, by_key=False).all
            former |= zip(commands, (actuator.name for actuator in self.actions.actuators), strict=True)
        self.former_names = {old: new for old, new in former.items() if old not in former.values()}
        self.state = sources.quantities(state, "state")
        if self.learned:
            whole = sources.quantities(None, "state")
            observed = [quantity.columns for quantity in whole]
            self.state = whole + [quantity for quantity in self.state if quantity.columns not in observed]
        if hidden and sensors is not None:
            shown = (q for q in self.inputs if max(q.columns) < len(sources.elements))
            places = (f"{q.name} from {list(q.columns)}" for q in shown)
            self._warn(f"with env.hide, the controller reads {', '.join(places)}")
        envs.recipe.attributes, envs.recipe.restarts = tuple(sources.attributes), self.learned

    @property
    def needs_pilot(self) -> bool:
        """Whether some bins are to be chosen from the values that occur."""
        return any(needs_pilot(q, self.learned) for q in self._sensed + ([] if self.learned else self.state))

    def declarations(self, pilot: np.ndarray) -> tuple[list[Sensor], list[Sensor]]:
        """The sensors and the state bins. pilot: [N, W], the vector env's numbers."""
        sensors = declared(self._sensed, "sensors", pilot, self.learned, self._warn)
        state_bins = [] if self.learned else declared(self.state, "state", pilot, False, self._warn)
        if self.actions.choices:
            self._warn(f"chose for env.actuators: {'; '.join(self.actions.choices)}")
        return sensors, state_bins


def _shipped_config(id: str) -> dict[str, Any]:
    """The name and declarations of the config for this id, whose bins beat a pilot's. Empty without one."""
    for path in sorted(CONFIG_FOLDER.glob("env/*.yaml")):
        text = path.read_text(encoding="utf-8")
        env = yaml.safe_load(text).get("env", {}) if f"id: {id}" in text else {}
        if env.get("id") == id:
            return {"name": path.stem} | {key: env.get(key) for key in ("sensors", "state", "actuators")}
    return {}
