"""The reference for the integer C export: the same plan, run with helpers in Python's unbounded integers."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache, partial
from math import isnan
from operator import mul, rshift
from types import SimpleNamespace
from typing import Any

from mempi_torch.deploy.export.plan import STATUSES, Plan
from mempi_torch.deploy.export.rounding import GUARD_BITS, MIDDLE, TOP, Rounded
from mempi_torch.deploy.export.scales import TURN


class IntegerController:
    """As `Controller`, with the same `status`. `step_counts` is the C function; `step` adds the scaling."""

    def __init__(self, rounded: Rounded) -> None:
        self._rounded, (self._plan, self._program) = rounded, _compiled(rounded)
        self.reset()

    def reset(self) -> None:
        self.status = "ok"
        self.state = SimpleNamespace(**{field.name: field.zeros() for field in self._plan.state})

    def counts(self, readings: Sequence[float]) -> list[int] | None:
        """Physical readings as the nearest counts. None if one is NaN."""
        if any(map(isnan, readings)):
            return None
        pairs = zip(readings, self._rounded.reading_scales, strict=True)
        return [_within_32_bits(reading * scale) for reading, scale in pairs]

    def step(self, readings: Sequence[float]) -> tuple[float, ...]:
        pairs = zip(self.step_counts(self.counts(readings)), self._rounded.command_scales, strict=True)
        return tuple(count / scale for count, scale in pairs)

    def step_counts(self, readings: Sequence[int] | None) -> list[int]:
        """None stands for sensors that failed."""
        commands = [0] * len(self._rounded.safe)
        self.status = self._program["_step"](self.state, readings, commands)
        return commands

    def applied_counts(self, commands: Sequence[int]) -> None:
        self._program["_applied"](self.state, commands)


@lru_cache(maxsize=1)  # scoring makes a controller for each episode
def _compiled(rounded: Rounded) -> tuple[Plan, dict[str, Any]]:
    """The plan, and its global names."""
    plan = Plan(rounded)
    names: dict[str, Any] = {
        "uint16_t": lambda x: x % TURN,
        "uint32_t": lambda x: x % 2**32,
        "_signed": lambda x: (x + 2**31) % 2**32 - 2**31,
        "_shifted_down": rshift,
        "_change": lambda now, before: _within_32_bits(now - before),
        "_wrap": lambda angle, low: low + (angle - low) % TURN,
        "_bin": lambda x, edges, count: bisect_right(edges, x, 0, count),
        "_code": lambda x, low, down, up: min(max(x - low >> down << up, 0), TOP),
        "_arcs": lambda angle: [_arc(angle - MIDDLE), _arc(MIDDLE // 2 - abs(angle - MIDDLE))],
    }
    names |= {f"_{status.upper()}": status for status in STATUSES}
    names |= {f"_{name}": v.tolist() if v.ndim == 1 else v.astype(object) for _, name, v in plan.tables}
    if tree := rounded.policy.tree:
        splits = zip(
            rounded.weights.tolist(), rounded.thresholds.tolist(), tree.children.tolist(), strict=True
        )
        names["_walk"] = partial(_walk, list(splits), tree.roots.tolist(), rounded.policy.table[0].tolist())
    if rounded.policy.interface.filters:
        names["_advance"] = partial(_advance, names["_filters"].tolist())
    exec(plan.program, names)
    return plan, names


def _within_32_bits(number: float) -> int:
    return round(min(max(number, -(2**31)), 2**31 - 1))


def _arc(u: int) -> int:
    size = abs(u) * (MIDDLE - abs(u)) >> 16
    return MIDDLE + (size if u >= 0 else -size)


def _walk(splits: list[Any], roots: list[int], table: list[int], codes: list[int]) -> list[int]:
    entries = []
    for node in roots:
        while node < len(splits):
            weights, threshold, children = splits[node]
            node = children[sum(map(mul, weights, codes)) >= threshold]
        entries.append(table[node - len(splits)])
    return entries


def _advance(rows: list[list[int]], filters: list[int], drives: list[int]) -> list[int]:
    for k, (source, shift, gain) in enumerate(rows):
        most, kept = 2**31 - 1 >> gain, filters[k] - (filters[k] >> shift)
        filters[k] = _within_32_bits(kept + (min(max(drives[source], -most), most) << gain))
    return [MIDDLE + (value >> GUARD_BITS) for value in filters]
