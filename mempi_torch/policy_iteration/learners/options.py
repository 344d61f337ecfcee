"""The keys under `algo` for Algorithm 2, on simulators and on logs."""

from dataclasses import dataclass
from typing import Any

from mempi_torch.runtime.errors import require


@dataclass(frozen=True)
class StateInformedOptions:
    """The defaults depart from the paper where a robot needs that; see docs/reference/method.md."""

    keep_counts: bool = True
    pool: bool = True
    unvisited: str = "cautious"
    optimism: bool = True
    keep_best: bool = True
    schedule: Any = "backward"
    sweeps: int = 1
    effort: float | None = None
    patience: int = 4
    max_iterations: int = 40

    def __post_init__(self) -> None:
        require(
            self.unvisited in ("cautious", "zero"),
            f"algo.unvisited must be cautious or zero, not {self.unvisited!r}",
        )
        for name in ("sweeps", "patience", "max_iterations"):
            require(getattr(self, name) >= 1, f"algo.{name} must be at least 1, not {getattr(self, name)}")
        require(
            self.effort is None or 0 <= self.effort < 1e9,
            f"algo.effort must be from 0 to 10^9, not {self.effort}",
        )
