"""What a controller remembers between steps."""

from dataclasses import dataclass

from mempi_torch.runtime.errors import require

MEMORY_KINDS = ("none", "window", "learned", "filters")


@dataclass(frozen=True)
class Memory:
    """The controller's memory, which is 0 at reset.

    kind: `none`. On declared bins, `window`, the last `size` observations, the current one included; or
        `learned`, one of `size` values that the table itself sets. On learned cells, `filters` of the
        controller's own readings and commands, which training chooses.
    actions: a window also holds the action that followed each past observation.
    """

    kind: str = "none"
    size: int = 1
    actions: bool = False

    def __post_init__(self) -> None:
        require(
            self.kind in MEMORY_KINDS,
            f"memory must be none, window, learned or filters, not {self.kind!r}",
        )
        require(type(self.size) is int and self.size >= 1, f"memory.size must be at least 1, not {self.size}")
        require(
            self.kind != "window" or self.size <= 64, f"memory.size={self.size}: a window holds at most 64"
        )
        require(
            self.kind in ("window", "learned") or self.size == 1,
            "memory.size needs memory=window or memory=learned",
        )
        require(type(self.actions) is bool, f"memory.actions must be true or false, not {self.actions!r}")
        require(self.kind == "window" or not self.actions, "memory.actions needs memory=window")
