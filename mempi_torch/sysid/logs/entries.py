"""What the user says of a log's columns: `env.columns`, `env.sensors`, `env.state` and `env.actuators`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.config_entries import BIN_KEYS, CHANGE_KEYS, entry_settings
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import require
from mempi_torch.sysid.logs.header import COLUMNS

Declared = str | Sequence[str | Sensor | Actuator] | Mapping[str, Mapping[str, Any] | None] | None

# The standard column behind each group, and the settings of the group's entries.
GROUPS = {"state": "state", "sensors": "observation", "actuators": "action"}
_BINNING = ("column", *BIN_KEYS, "discrete", *CHANGE_KEYS)
_SETTINGS = {
    "state": _BINNING,
    "sensors": (*_BINNING, "limits"),
    "actuators": ("column", "unit", "values", "levels", "safe"),
}
_ROLES = (*COLUMNS, "truncated", "done", "time")


@dataclass(frozen=True)
class Entry:
    """One sensor, state variable or actuator. given: its whole declaration, where the user wrote one."""

    group: str
    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    given: Sensor | Actuator | None = None
    standard: bool = False

    @property
    def key(self) -> str:
        """Its column in the table, and its name in messages."""
        return self.name if self.standard else f"{self.group}.{self.name}"

    @property
    def title(self) -> str:
        return str(self.settings.get("column", self.name))

    @property
    def change_of(self) -> str | None:
        source = getattr(self.given, "change_of", self.settings.get("change_of"))
        return None if source is None else str(source)


def named_columns(columns: Mapping[str, Any] | None) -> dict[str, str]:
    """The titles that the user gave, by role."""
    require(
        isinstance(columns, Mapping | None),
        f"env.columns must map roles to titles, such as {{reward: gain}}, not {columns!r}",
    )
    named = {}
    for role, title in (columns or {}).items():
        require(role in _ROLES, f"env.columns.{role} is not a column; choose from {', '.join(_ROLES)}")
        require(
            title is None or _is_title(title),
            f"env.columns.{role} must be one title, not {title!r}; "
            "list several in env.sensors, env.state or env.actuators",
        )
        if title is not None:
            named[role] = str(title)
    return named


def entries(group: str, declared: Declared, named: Mapping[str, str]) -> list[Entry]:
    """A group's entries. With none declared, that of its standard column."""
    where, standard = f"env.{group}", GROUPS[group]
    if declared is None:
        return [Entry(group, standard, {"column": named.get(standard, standard)}, standard=True)]
    require(standard not in named, f"give {where} or env.columns.{standard}, not both")
    kind = Actuator if group == "actuators" else Sensor
    items: Any = [declared] if isinstance(declared, str | kind) else declared
    shape = f"{where} must list column titles, such as [a, b], or give each its settings, not {declared!r}"
    require(isinstance(items, Sequence | Mapping) and len(items) > 0, shape)
    found = []
    for item in items:
        if isinstance(item, Sensor | Actuator) and isinstance(item, kind):
            found.append(Entry(group, item.name, given=item))
            continue
        require(_is_title(item), shape)
        settings = items[item] if isinstance(items, Mapping) else None
        found.append(Entry(group, str(item), entry_settings(settings, f"{where}.{item}", _SETTINGS[group])))
    require(len({entry.name for entry in found}) == len(found), f"{where} names a column twice")
    return found


def _is_title(title: object) -> bool:
    return isinstance(title, str | int | float) and not isinstance(title, bool) and str(title).strip() != ""
