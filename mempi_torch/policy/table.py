"""A deterministic policy: a lookup table and the declarations that give it meaning."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.envelope import DwellLimits, Envelope, checked_dwell_limits, checked_envelope
from mempi_torch.policy.tree import Tree
from mempi_torch.runtime.errors import require

AFTER_HORIZON = ("repeat", "hold", "safe")


@dataclass(frozen=True, eq=False)
class Policy:
    """πₜ(o), with everything needed to run it on physical readings.

    table: [rows, interface.columns] int64. One row for each stage, or one row if `stationary`.
    after_horizon: what follows the last row of a table that is not stationary. `repeat` starts again
        from the first row, `hold` stays on the last, and `safe` gives the safe commands.
    seen: [rows or 1, interface.columns] bool, the cells that training met. None if unknown.
    training: how it was trained, as JSON data.
    tree: finds the cells, where sensors are learned. The table is then stationary, [1, tree.cells], and
        an entry is an index into the values of the actuator that the cell belongs to.
    envelope: for each reading, the (low, high) within which the table is known to work, or None. Empty if
        no reading has limits. It changes no command; a sketch stops outside it.
    dwell_limits: for each reading and then each command, (low, high, steps) or None. A sketch also stops
        once that has been below `low`, or above `high`, for so many steps in a row.
    """

    table: Tensor
    interface: Interface
    stationary: bool = False
    after_horizon: str = "repeat"
    seen: Tensor | None = None
    training: dict[str, Any] = field(default_factory=dict)
    tree: Tree | None = None
    envelope: Envelope = ()
    dwell_limits: DwellLimits = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "envelope", checked_envelope(self.envelope, self.interface.inputs))
        object.__setattr__(self, "dwell_limits", checked_dwell_limits(self.dwell_limits, self.interface))
        require(
            (self.tree is not None) == self.interface.is_learned,
            "a policy has a tree if, and only if, it has a learned sensor",
        )
        require(
            self.after_horizon in AFTER_HORIZON,
            f"after_horizon must be one of {', '.join(AFTER_HORIZON)}, not {self.after_horizon!r}",
        )
        if self.tree is None:
            self._require_grid()
        else:
            require(self.stationary and self.seen is None, "a learned table is stationary, and has no `seen`")
            self.tree.require_fits(self.interface, self.table)

    def _require_grid(self) -> None:
        columns, entries = self.interface.columns, self.interface.entries
        require(
            self.table.ndim == 2 and len(self.table) > 0 and self.table.shape[1] == columns,
            f"the table must have rows of {columns} entries, but its shape is {tuple(self.table.shape)}",
        )
        require(not self.stationary or len(self.table) == 1, "a stationary table must have one row")
        require(
            int(self.table.min()) >= 0 and int(self.table.max()) < entries,
            f"table entries must be from 0 to {entries - 1}",
        )
        require(
            self.seen is None or tuple(self.seen.shape) in ((1, columns), tuple(self.table.shape)),
            f"seen must have 1 or {len(self.table)} rows of {columns} cells",
        )

    @property
    def time_step(self) -> float | None:
        """The control period in seconds, if the simulator declared one."""
        value = self.training.get("time_step")
        return float(value) if isinstance(value, int | float) and 1e-9 < value < 1e9 else None

    def row_at(self, step: int) -> int | None:
        """The row that acts `step` steps after a reset; None where the safe commands apply."""
        rows = len(self.table)
        if step < rows or self.stationary or self.after_horizon == "repeat":
            return step % rows
        return rows - 1 if self.after_horizon == "hold" else None
