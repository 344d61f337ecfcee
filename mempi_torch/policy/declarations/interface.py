"""A controller's inputs, outputs and memory, and the shape of the table between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import log10, prod

from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.filters import Filter
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import MAX_DISCRETE_READINGS, Sensor, inputs_of
from mempi_torch.runtime.errors import MempiError, require

MAX_TABLE_CELLS = 20_000_000


@dataclass(frozen=True)
class Interface:
    """Everything about a controller except the table's entries.

    Indices are mixed-radix numbers with the first sensor, or actuator, most significant:

        column = observation * memory_values + memory
        entry  = action * memory_choices + next memory   (memory_choices is 1 unless memory is learned)

    filters: with `Memory("filters")`, those that the controller keeps. Splits weigh them after the sensors.
    """

    sensors: Sequence[Sensor]
    actuators: Sequence[Actuator]
    memory: Memory = field(default_factory=Memory)
    filters: Sequence[Filter] = ()

    def __post_init__(self) -> None:
        for name, kind in (("sensors", Sensor), ("actuators", Actuator)):
            items = tuple(getattr(self, name))
            require(
                len(items) > 0 and all(isinstance(item, kind) for item in items),
                f"{name} must be a list of at least one {kind.__name__}",
            )
            require(len({item.name for item in items}) == len(items), f"{name} must have different names")
            object.__setattr__(self, name, items)
        sources = [sensor.name for sensor in self.inputs if sensor.count is None]
        for sensor in self.sensors:
            require(
                sensor.change_of is None or sensor.change_of in sources,
                f"sensor {sensor.name!r}: change_of must name a continuous sensor, not {sensor.change_of!r}",
            )
            require(sensor.bins <= MAX_DISCRETE_READINGS, f"sensor {sensor.name!r} has more than 2^24 bins")
        require(
            not self.is_learned or self.memory.kind in ("none", "filters"),
            f"memory={self.memory.kind} needs declared bins; with learned ones, use memory=filters",
        )
        require(
            self.is_learned or self.memory.kind != "filters",
            "memory=filters needs a learned sensor, and these bins are all declared; use Sensor.learned, "
            "or memory=window",
        )
        self._require_filters()

    def _require_filters(self) -> None:
        object.__setattr__(self, "filters", tuple(self.filters))
        require(not self.filters or self.memory.kind == "filters", "filters need memory=filters")
        require(len(set(self.filters)) == len(self.filters), "filters must differ from each other")
        for one in self.filters:
            ports = self.actuators if one.kind == "command" else [s for s in self.inputs if s.is_learned]
            require(
                one.of in [port.name for port in ports],
                f"a {one.kind} filter needs {'an actuator' if one.kind == 'command' else 'a learned reading'}"
                f", and {one.of!r} is none",
            )

    @cached_property
    def is_learned(self) -> bool:
        """Whether a tree of learned splits finds the cell, and not the grid of all sensors' bins."""
        return any(sensor.is_learned for sensor in self.sensors)

    @cached_property
    def inputs(self) -> tuple[Sensor, ...]:
        """The sensors that take a reading, in the order of the readings."""
        return tuple(inputs_of(self.sensors))

    @property
    def ports(self) -> tuple[Sensor | Actuator, ...]:
        """What is wired to the robot: the readings, and then the commands."""
        return (*self.inputs, *self.actuators)

    @cached_property
    def reading_positions(self) -> list[int]:
        """For each sensor, the position of the reading that it takes, or of which it is the change."""
        position = {sensor.name: k for k, sensor in enumerate(self.inputs)}
        return [position[sensor.change_of or sensor.name] for sensor in self.sensors]

    @cached_property
    def observations(self) -> int:
        return prod(sensor.bins for sensor in self.sensors)

    @cached_property
    def actions(self) -> int:
        return prod(len(actuator.values) for actuator in self.actuators)

    @cached_property
    def window_base(self) -> int:
        """The codes of one past step in a window. 0 stands for a step before the first."""
        return 1 + self.observations * (self.actions if self.memory.actions else 1)

    @cached_property
    def memory_values(self) -> int:
        if self.memory.kind == "window":
            return self.window_base ** (self.memory.size - 1)
        return self.memory.size

    @cached_property
    def memory_choices(self) -> int:
        return self.memory.size if self.memory.kind == "learned" else 1

    @property
    def columns(self) -> int:
        return self.observations * self.memory_values

    @property
    def entries(self) -> int:
        """How many different values a table entry can have."""
        return self.actions * self.memory_choices

    def commands(self) -> list[tuple[float, ...]]:
        """The physical value of each actuator, by action index."""
        return list(product(*(actuator.values for actuator in self.actuators)))

    def shift_window(self, memory: Tensor, observation: Tensor, action: Tensor) -> Tensor:
        """The window after one more step: the newest step is the least significant digit."""
        step = observation * self.actions + action if self.memory.actions else observation
        return (memory * self.window_base + step + 1) % self.memory_values

    def window_kept(self, columns: Tensor) -> Tensor:
        """What the next window keeps of each column: the next window itself, were the action 0."""
        memory, observation = columns % self.memory_values, columns // self.memory_values
        return self.shift_window(memory, observation, columns.new_zeros(()))

    def require_table_fits(self, rows: int) -> None:
        cells = rows * self.columns
        if cells > MAX_TABLE_CELLS or self.entries > 2**16:
            size = f"{cells:,}" if cells < 10**15 else f"10^{log10(cells):.0f}"
            raise MempiError(
                f"the table would have {size} cells of {self.entries:,} choices each, but the limit is "
                f"{MAX_TABLE_CELLS:,} cells of 65,536; lower memory.size, horizon or the number of bins, "
                "or set stationary=true"
            )
