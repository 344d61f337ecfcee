"""What the controller reads and commands, and what training sees, from the config and the spaces."""

from collections.abc import Callable, Sequence

import numpy as np

from mempi_torch.envs.gym.actions import Actions
from mempi_torch.envs.gym.bins import (
    changes_of,
    declared,
    default_bins,
    is_learned,
    needs_pilot,
    without_constants,
)
from mempi_torch.envs.gym.entries import Entries
from mempi_torch.envs.gym.names import Names
from mempi_torch.envs.gym.presets import preset_for
from mempi_torch.envs.gym.quantities import Quantity, Sources
from mempi_torch.envs.gym.vector.vector_env import VectorEnv
from mempi_torch.policy.declarations.sensors import Sensor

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
        say: Callable[[str], None],
    ) -> None:
        sample, self._say = envs.sample(), say
        sources = Sources(sample, legacy)
        preset = {} if asked else preset_for(envs.recipe.id)
        wanted = {"sensors": sensors, "state": state, "actuators": actuators}
        if borrowed := [key for key, entries in wanted.items() if entries is None and preset]:
            say(f"took {', '.join(borrowed)} from env={preset['name']}")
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
            places = (
                f"{q.name} from {list(q.columns)}"
                for q in self.inputs
                if max(q.columns) < len(sources.elements)
            )
            say(f"with env.hide, the controller reads {', '.join(places)}")
        envs.revise(attributes=tuple(sources.attributes), restarts=self.learned)

    @property
    def needs_pilot(self) -> bool:
        """Whether some bins are to be chosen from the values that occur."""
        return any(map(needs_pilot, self._binned(self._sensed) + ([] if self.learned else self.state)))

    def declarations(self, pilot: np.ndarray) -> tuple[list[Sensor], list[Sensor]]:
        """The sensors and the state bins. pilot: [N, W], the vector env's numbers."""
        sensors = self._declared(self._sensed, "sensors", pilot)
        state_bins = [] if self.learned else self._declared(self.state, "state", pilot)
        if self.actions.choices:
            self._say(f"chose for env.actuators: {'; '.join(self.actions.choices)}")
        return sensors, state_bins

    def _binned(self, quantities: list[Quantity]) -> list[Quantity]:
        return [quantity for quantity in quantities if not (self.learned and is_learned(quantity))]

    def _declared(self, quantities: list[Quantity], key: str, pilot: np.ndarray) -> list[Sensor]:
        binned, constant = without_constants(self._binned(quantities), pilot)
        if constant:
            self._say(
                f"env.{key} ignores {', '.join(constant)}, which never varied in the pilot; "
                "give a range and bins for any that will"
            )
        settled = {quantity.name: quantity for quantity in binned}
        quantities = [settled.get(quantity.name, quantity) for quantity in quantities]
        default = default_bins(binned, is_state=key == "state") if binned else 1
        sensors, choices = declared(quantities, default, pilot, self.learned)
        if choices:
            self._say(f"chose for env.{key}: {'; '.join(choices)}")
        return sensors
