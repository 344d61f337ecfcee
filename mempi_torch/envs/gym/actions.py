"""Actuators for an action space, and the actions that their commands stand for."""

from collections.abc import Sequence
from math import isfinite, prod
from typing import Any

import numpy as np

from mempi_torch.envs.gym.names import Entries, Names, checked_entries
from mempi_torch.envs.gym.spaces import Element
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.runtime.errors import require

_KEYS = ("values", "count", "unit", "labels", "safe")
MAX_CHOSEN_ACTIONS = 1000
LEARNED_VALUES = 7  # of each continuous action, where the cells are learned


class Actions:
    """One actuator for each number of the action.

    learned: joint actions are never listed, so there can be any number of them.
    places: for each actuator, the element of the flat action that it commands.
    choices: a description of each actuator whose values the config left open.
    """

    def __init__(
        self, entries: Entries | None, elements: Sequence[Element], learned: bool, by_key: bool
    ) -> None:
        names = Names("action", elements, by_key)
        given = dict.fromkeys(names.all) if entries is None else entries
        checked = checked_entries(given, "env.actuators", _KEYS)
        require(
            len(checked) == len(elements),
            f"env.actuators has {len(checked)} entries, but the action has {len(elements)} numbers",
        )
        positions = {name: k for k, name in enumerate(checked)}
        self.places = list(names.placed(positions, "env.actuators").values())
        require(
            len(set(self.places)) == len(elements), f"env.actuators must name each of: {', '.join(names.all)}"
        )
        self.elements = elements
        self._default_count = LEARNED_VALUES if learned else 5 if len(elements) == 1 else 3
        self.choices: list[str] = []
        self.actuators = [
            self._actuator(name, entry, elements[place])
            for (name, entry), place in zip(checked.items(), self.places, strict=True)
        ]
        self._order = np.argsort(self.places)
        self._discrete = [
            (k, elements[k].low, np.array(actuator.values, float))
            for actuator, k in zip(self.actuators, self.places, strict=True)
            if elements[k].discrete
        ]
        require(
            learned or not self.choices or prod(len(a.values) for a in self.actuators) <= MAX_CHOSEN_ACTIONS,
            f"{len(elements)} actuators make more than {MAX_CHOSEN_ACTIONS:,} joint actions; "
            "give fewer values in env.actuators, or set cells=256",
        )

    def of(self, commands: np.ndarray) -> np.ndarray:
        """commands: [B, actuators]. A discrete action is the one whose value is nearest the command."""
        actions = commands.take(self._order, 1).astype(float)
        for k, low, values in self._discrete:
            actions[:, k] = low + np.abs(actions[:, k, None] - values).argmin(1)
        return actions

    def random(self, episodes: int, random: np.random.Generator) -> np.ndarray:
        return np.stack([random.choice(actuator.values, episodes) for actuator in self.actuators], 1)

    def _actuator(self, name: str, entry: dict[str, Any], element: Element) -> Actuator:
        where, count = f"env.actuators.{name}", entry.pop("count", None)
        if element.discrete:
            require(count is None, f"{where}: the action is discrete, so it takes no count")
            require(element.count <= 2**16, f"{where}: {element.count:,} actions are too many for a table")
            actuator = Actuator(name, **{"values": range(int(element.low), int(element.high) + 1), **entry})
            require(
                len(actuator.values) == element.count,
                f"{where}: give {element.count} values, one for each discrete action",
            )
            return actuator
        if "values" not in entry:
            require(
                isfinite(element.high - element.low), f"{where}: the action is unbounded, so give its values"
            )
            count = self._default_count if count is None else count
            require(
                type(count) is int and 2 <= count <= MAX_CHOSEN_ACTIONS,
                f"{where}: count must be from 2 to {MAX_CHOSEN_ACTIONS:,}, not {count}",
            )
            entry["values"] = np.unique(np.linspace(element.low, element.high, count)).tolist()
            self.choices.append(f"{name}: {count} values from {element.low:.3g} to {element.high:.3g}")
        else:
            require(count is None, f"{where}: give values or count, not both")
        actuator = Actuator(name, **entry)
        low, high = np.float32(element.low), np.float32(element.high)
        require(
            all(low <= np.float32(value) <= high for value in actuator.values),
            f"{where}: values must lie within the action space, from {element.low:g} to {element.high:g}",
        )
        return actuator
