"""The entries of `env.sensors`, `env.state` and `env.actuators`, for Gymnasium and for logs alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mempi_torch.policy.declarations.sensors import Sensor, finite_numbers
from mempi_torch.runtime.errors import require

BIN_KEYS = ("edges", "bins", "range", "wrap", "unit")
CHANGE_KEYS = ("change_of", "lag")
SENSOR_KEYS = ("limits", *CHANGE_KEYS)  # what only an entry of `env.sensors` may add


def entry_settings(entry: Mapping[str, Any] | None, where: str, keys: Sequence[str]) -> dict[str, Any]:
    """The settings that are not null, each of which must be one of `keys`."""
    require(
        isinstance(entry, Mapping | None), f"{where} must be settings, such as {{unit: m}}, not {entry!r}"
    )
    settings = {key: value for key, value in (entry or {}).items() if value is not None}
    for key in settings:
        require(key in keys, f"unknown key {where}.{key}; there are: {', '.join(keys)}")
    return settings


class BinEntry:
    """What an entry's settings say about the bins of a continuous quantity.

    where: its key in the config. unit: stands unless the settings give one.
    edges, bins, span: None where the entry leaves them open. Edges also fix `bins`.
    """

    def __init__(self, name: str, where: str, settings: Mapping[str, Any], unit: str = "") -> None:
        self.name, self._where, self.unit = name, where, settings.get("unit", unit)
        self.bins, self.wrap = settings.get("bins"), settings.get("wrap", False)
        self.change_of, self._lag = settings.get("change_of"), settings.get("lag", 1)
        self.limits = settings.get("limits")
        self.edges, self.span = (
            finite_numbers(settings[key], f"{where}: {key}") if key in settings else None
            for key in ("edges", "range")
        )
        require(
            self.bins is None or (type(self.bins) is int and 1 <= self.bins <= 2**20),
            f"{where}: bins must be a whole number from 1 to {2**20:,}, not {self.bins!r}",
        )
        if self.edges is not None:
            require(self.bins is None, f"{where}: give edges or bins, not both")
            self.bins = len(self.edges) + 1
        require(type(self.wrap) is bool, f"{where}: wrap must be true or false; range gives the ends")
        require(self.span is None or len(self.span) == 2, f"{where}: range must be [low, high]")
        require(self.span is not None or not self.wrap, f"{where}: wrap needs a range")
        if self.change_of is None:
            require("lag" not in settings, f"{where}: lag needs change_of")
        else:
            require(settings.keys() <= {"edges", *CHANGE_KEYS}, f"{where}: a change takes only edges and lag")

    def change(self, earlier: Mapping[str, Sensor]) -> Sensor:
        """The sensor of an entry with `change_of`. Without edges it is learned."""
        source = str(self.change_of)
        require(source in earlier, f"{self._where}: change_of must name a measured quantity listed before it")
        return Sensor.change(self.name, earlier[source], self.edges, self._lag)

    def settled(self) -> Sensor | None:
        """The sensor, if the entry leaves nothing to choose."""
        if self.edges is not None:
            return Sensor(
                self.name, self.edges, self.unit, self.span if self.wrap else None, limits=self.limits
            )
        return None if self.span is None or self.bins is None else self._uniform(self.span, self.bins)

    def chosen(self, default_bins: int, edges_for: Callable[[int], Sequence[float]]) -> Sensor:
        """The sensor of an entry that is not settled. edges_for: from a number of bins, without a range."""
        bins = self.bins or default_bins
        if self.span is not None:
            return self._uniform(self.span, bins)
        return Sensor(self.name, edges_for(bins) if bins > 1 else (), self.unit, limits=self.limits)

    def _uniform(self, span: Sequence[float], bins: int) -> Sensor:
        return Sensor.uniform(self.name, span[0], span[1], bins, self.unit, self.wrap, self.limits)
