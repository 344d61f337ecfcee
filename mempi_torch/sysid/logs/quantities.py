"""A log's columns as sensors, state variables and actuators, with each row's index into them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.chosen_bins import described, edges_between
from mempi_torch.policy.declarations.config_entries import BinEntry
from mempi_torch.policy.declarations.sensors import MAX_DISCRETE_READINGS, Sensor, finite_numbers
from mempi_torch.runtime.errors import require
from mempi_torch.sysid.logs import bins as log_bins
from mempi_torch.sysid.logs.entries import Entry
from mempi_torch.sysid.logs.episodes import Episodes
from mempi_torch.sysid.logs.header import COLUMNS
from mempi_torch.sysid.logs.values import Categories, categories

_MANY_VALUES = 1000
_FEW_VALUES = 3  # so few numbers are the positions of a switch, not a scale
_MOST_LEVELS, _LEVELS = 16, 5  # numbers that are kept as logged, and the commands that stand for more
_NUMBER_WITH_UNIT = re.compile(r"\W{0,2}\d[\d.,]* ?\D{0,8}")
_LARGEST = float(np.finfo(np.float32).max)
_UNDECLARED = "is not among the declared values; add it, or correct it"


class Quantities:
    """Declares each column. notes are warnings; choices only say what was chosen.

    A column outside `rows.numbers` holds cases: labels, or the values of an episode log. Those stay one
    case each, unless they are plainly measurements.
    """

    def __init__(self, rows: Episodes, binning: bool, notes: list[str]) -> None:
        self._rows, self._binning, self._notes = rows, binning, notes
        self._count = len(rows.rows)
        # What `LogWriter` writes are indices, however sparse.
        self._like_rollouts = {column.title for column in rows.columns.values()} == set(COLUMNS) and all(
            "".join(column.texts).isdigit() for column in rows.columns.values() if column.title != "reward"
        )
        self.choices: list[str] = []

    def actuators(self, entries: Sequence[Entry]) -> tuple[list[Actuator], np.ndarray]:
        parts = [self._actuator(entry) for entry in entries]
        return [part for part, _ in parts], _joint(
            [(len(part.values), own) for part, own in parts], "commands"
        )

    def sensors(
        self, entries: Sequence[Entry], cases: float, states: np.ndarray | None = None
    ) -> tuple[list[Sensor], np.ndarray]:
        """cases: how many combinations chosen bins may make. states: [N], to judge readings by."""
        numbers, short = self._rows.numbers, self._short_scales(entries)
        done: dict[str, tuple[Sensor, np.ndarray]] = {}
        settled: dict[str, Sensor] = {}
        sources: dict[str, Sensor] = {}
        for entry in entries:
            if entry.key not in numbers and entry.change_of is None:
                found, indices = self._cases(entry, cases, states)
                done[entry.name] = replace(found, limits=entry.settings.get("limits", found.limits)), indices
            elif sensor := self._declared(entry, sources):
                settled[entry.name] = sensor
            elif "range" not in entry.settings and ("bins" in entry.settings or entry.name in short):
                settled[entry.name] = self._chosen(entry, short.get(entry.name, 1))
            if entry.key in numbers:
                sources[entry.name] = settled.get(entry.name) or self._chosen(entry, 1, record=False)
        fixed = [sensor.bins for sensor in (*settled.values(), *(sensor for sensor, _ in done.values()))]
        bins = log_bins.open_bins(fixed, len(entries) - len(fixed), cases)
        for entry in entries:
            if entry.name not in done:
                sensor = settled.get(entry.name) or self._chosen(entry, bins)
                done[entry.name] = sensor, self._binned(entry, sensor, sources)
        parts = [done[entry.name] for entry in entries]
        return [part for part, _ in parts], _joint([(part.bins, own) for part, own in parts], "bins")

    def _short_scales(self, entries: Sequence[Entry]) -> dict[str, int]:
        """The columns with so few different numbers that each keeps a bin, and how many they have."""
        counts = {}
        for entry in (entry for entry in entries if entry.key in self._rows.numbers):
            scale = np.unique(self._rows.numbers[entry.key])
            if len(scale) <= _MOST_LEVELS or (entry.standard and _are_indices(scale)):
                counts[entry.name] = len(scale)
        filled = 2 * prod(counts.values()) <= self._count
        return {name: count for name, count in counts.items() if filled or count <= _FEW_VALUES}

    def _unit(self, entry: Entry) -> str:
        column = self._rows.columns.get(entry.key)
        return entry.settings.get("unit", column.unit if column else "")

    def _numbers(self, key: str) -> np.ndarray:
        values = self._rows.numbers[key]
        self._refuse(key, abs(values) > _LARGEST, "is too large for a controller's float32; correct it")
        return values

    def _refuse(self, key: str, wrong: np.ndarray, fault: str = _UNDECLARED) -> None:
        if wrong.any():
            self._rows.columns[key].only(self._rows.rows).refuse(wrong, fault)

    def _stated(self, entry: Entry) -> BinEntry:
        return BinEntry(entry.name, f"env.{entry.key}", entry.settings, self._unit(entry))

    def _declared(self, entry: Entry, earlier: dict[str, Sensor]) -> Sensor | None:
        """The sensor, if the entry settles its edges without the rows."""
        if isinstance(entry.given, Sensor):
            return entry.given
        stated = self._stated(entry)
        if stated.change_of is None:
            return stated.settled()
        require(stated.edges is not None, f"env.{entry.key}: a change needs edges")
        return stated.change(earlier)

    def _chosen(self, entry: Entry, bins: int, record: bool = True) -> Sensor:
        values = self._numbers(entry.key)
        sensor = self._stated(entry).chosen(bins, partial(log_bins.logged_edges, values))
        if record:
            self.choices.append(described(sensor))
        return sensor

    def _binned(self, entry: Entry, sensor: Sensor, sources: dict[str, Sensor]) -> np.ndarray:
        if sensor.change_of is None:
            key, values = entry.key, self._numbers(entry.key)
        else:
            require(
                sensor.change_of in sources,
                f"env.{entry.key}: change_of must name a measured column, not {sensor.change_of!r}",
            )
            key = f"{entry.group}.{sensor.change_of}"
            values = log_bins.changes(self._numbers(key), sensor.lag, self._rows.lengths)
        indices, faults = log_bins.bin_indices(sensor, values)
        self._refuse(key, faults)
        return indices

    def _categories(self, entry: Entry) -> Categories:
        column = self._rows.columns[entry.key].only(self._rows.rows)
        found = categories(column, self._notes)
        if not found.are_numbers() and not entry.standard and not entry.settings.get("discrete"):
            measured = entry.settings.keys() & {"bins", "range", "edges", "values", "levels"}
            require(
                not measured and not all(map(_NUMBER_WITH_UNIT.fullmatch, column.texts)),
                f"{column.about(0)} is not a number; write plain numbers, with any unit in the title",
            )
        return found

    def _given_labels(self, entry: Entry, labels: Sequence[str]) -> np.ndarray:
        found = self._categories(entry)
        places = np.array([labels.index(label) if label in labels else -1 for label in found.labels()])
        self._refuse(entry.key, places[found.indices] < 0)
        return places[found.indices]

    def _cases(self, entry: Entry, cases: float, states: np.ndarray | None) -> tuple[Sensor, np.ndarray]:
        if isinstance(entry.given, Sensor):
            return entry.given, self._given_labels(entry, entry.given.labels)
        found, name, unit = self._categories(entry), entry.name, self._unit(entry)
        readings = found.physical_values()
        scale = _scale(found) if entry.standard and self._binning else None
        if scale is not None and (not self._like_rollouts or _resolves(found, states)):
            whole = bool((scale == scale.round()).all())
            # Whole numbers may be ids. They are a scale if they have a sign, or resolve the state further.
            ordered = not whole or scale[0] < 0 or _resolves(found, states)
            if ordered and not _are_indices(scale) and log_bins.is_thin(scale, self._count):
                values = scale[found.indices]
                sensor = Sensor(name, log_bins.logged_edges(values, log_bins.open_bins([], 1, cases)), unit)
                self.choices.append(described(sensor))
                return sensor, log_bins.bin_indices(sensor, values)[0]
            gapless = whole and scale[-1] - scale[0] == len(scale) - 1
            if entry.group == "sensors" and readings and not gapless and len(scale) > _FEW_VALUES:
                self.choices.append(
                    f"{name}: a reading counts as the nearest of {len(scale):,} logged values"
                )
                return Sensor(name, edges_between(scale), unit), found.indices
        self._note_cases(entry, found, readings)
        sensor = Sensor(name, values=readings) if readings else Sensor.discrete(name, found.labels())
        return replace(sensor, unit=unit), found.indices

    def _note_cases(self, entry: Entry, found: Categories, numbers: list[float] | None) -> None:
        path = self._rows.columns[entry.key].path
        if found.are_numbers() and numbers is None and entry.group != "state":
            self._notes.append(
                f"{path}: float32 cannot hold the {entry.name} values exactly, so they are read as labels"
            )
        if len(found.values) > max(_MANY_VALUES, self._count // 2):
            self._notes.append(
                f"{path}: {entry.name} has {len(found.values):,} different values in {self._count:,} rows, "
                f"each a case of its own; if they measure something, list the column in env.{entry.group}"
            )

    def _actuator(self, entry: Entry) -> tuple[Actuator, np.ndarray]:
        name, unit, safe = entry.name, self._unit(entry), entry.settings.get("safe")
        if entry.key in self._rows.numbers:
            return self._levels(entry, self._numbers(entry.key))
        if isinstance(entry.given, Actuator):
            return entry.given, self._given_labels(entry, entry.given.labels)
        found = self._categories(entry)
        scale = _scale(found) if self._binning and not self._like_rollouts else None
        if scale is not None and log_bins.is_thin(scale, self._count) and not _are_indices(scale):
            return self._levels(entry, scale[found.indices])
        commands = found.physical_values()
        self._note_cases(entry, found, commands)
        if commands:
            return Actuator(name, commands, unit, safe=safe), found.indices
        labels = found.labels()
        require(
            safe is None or safe in labels, f"env.{entry.key}: safe must be one of {', '.join(labels[:9])}"
        )
        place = None if safe is None else labels.index(safe)
        return Actuator(name, range(len(labels)), unit, labels, place), found.indices

    def _levels(self, entry: Entry, commands: np.ndarray) -> tuple[Actuator, np.ndarray]:
        """Each logged command counts as the nearest of the actuator's values."""
        settings, where = entry.settings, f"env.{entry.key}"
        levels, logged = settings.get("levels"), np.unique(commands) + 0.0
        require(
            levels is None or (type(levels) is int and 2 <= levels <= 2**16 and "values" not in settings),
            f"{where}: give values, or levels as a whole number from 2, not {levels!r}",
        )
        if isinstance(entry.given, Actuator):
            actuator = entry.given
        else:
            if "values" in settings:
                values = finite_numbers(settings["values"], f"{where}: values")
            elif len(logged) <= (levels or _MOST_LEVELS):
                values = tuple(logged)
            else:
                values = _typical(commands, levels or _LEVELS)
                shown = ", ".join(f"{value:g}" for value in values)
                self.choices.append(f"{entry.name}: each command counts as the nearest of {shown}")
            actuator = Actuator(entry.name, values, self._unit(entry), safe=settings.get("safe"))
        order = np.argsort(actuator.values)
        ordered = np.array(actuator.values)[order]
        nearest = np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, commands)
        if np.mean(abs(commands - ordered[nearest]) > np.diff(ordered).max(initial=0) / 2 + 1e-9) > 0.05:
            self._notes.append(
                f"{self._rows.columns[entry.key].path}: {entry.name} goes from {logged[0]:g} to "
                f"{logged[-1]:g}, well beyond its values, {ordered[0]:g} to {ordered[-1]:g}; check their unit"
            )
        return actuator, order[nearest]


def _scale(found: Categories) -> np.ndarray | None:
    """The different values as numbers, if they are numbers that a controller could take as readings."""
    if not found.are_numbers():
        return None
    scale = np.array([float(value) for value in found.values])
    return scale if abs(scale).max() <= MAX_DISCRETE_READINGS else None


def _resolves(readings: Categories, states: np.ndarray | None) -> bool:
    """Whether there are several readings for each state, and readings next to each other share theirs."""
    if states is None:
        return False
    shares = np.unique(states, return_counts=True)[1] / len(states)
    if len(readings.values) < max(17, 2 * len(shares)):
        return False
    by_reading = states[np.unique(readings.indices, return_index=True)[1]]
    return bool(np.mean(by_reading[1:] == by_reading[:-1]) > shares @ shares + 0.2)


def _are_indices(scale: np.ndarray) -> bool:
    return bool(scale[0] >= 0 and (scale == scale.round()).all() and 2 * len(scale) > scale[-1])


def _typical(commands: np.ndarray, levels: int) -> tuple[float, ...]:
    """The middle logged command of each of `levels` equal parts of the range."""
    low, high = np.quantile(commands, [0.005, 0.995], method="nearest")
    parts = np.searchsorted(np.linspace(low, high, levels + 1)[1:-1], commands)
    middles = (np.quantile(commands[parts == part], 0.5, method="nearest") for part in np.unique(parts))
    return tuple(float(middle) + 0.0 for middle in middles)


def _joint(parts: Sequence[tuple[int, np.ndarray]], what: str) -> np.ndarray:
    """One index from several (size, indices), the first most significant."""
    sizes = [size for size, _ in parts]
    require(
        prod(sizes) <= MAX_DISCRETE_READINGS,
        f"the log's columns make {prod(sizes):,} combinations of {what}, which no log can fill; "
        f"list fewer columns, or give each fewer {what}",
    )
    return np.ravel_multi_index([indices for _, indices in parts], sizes).astype(np.int64)
