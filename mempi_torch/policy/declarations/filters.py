"""First-order filters of a controller's own readings and commands, which learned splits weigh.

A weighted sum of them is a linear observer. So a split can hold a speed estimate, a complementary filter, a
predictor for a late command and, through the slow mean of the commands, integral action.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, log2

import torch
from torch import Tensor

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.errors import require

MAX_SHIFT = 16
LARGEST_CHANGE = 1e30  # 2^MAX_SHIFT times this still fits float32, so no reading can overflow a filter
_SETTLING = 8  # time constants of the slowest filter in one horizon, so that training sees it settled


@dataclass(frozen=True)
class Filter:
    """y ← λ y + x at every step, from y = 0, with λ = 1 - 2^-shift. Each operation is rounded to float32.

    | kind      | of               | x                                                                  |
    | `change`  | a learned sensor | the wrapped reading less the previous one, the short way round an  |
    |           |                  | angle, and within ±`LARGEST_CHANGE`; 0 at the first reading        |
    | `command` | an actuator      | (1 - λ) (u - safe), where u was applied since the previous step    |

    So a `change` filter is the reading less its mean over about 2^shift earlier steps, and a `command`
    filter is such a mean of the commands.
    """

    kind: str
    of: str
    shift: int

    def __post_init__(self) -> None:
        require(self.kind in ("change", "command"), f"a filter is a change or a command, not {self.kind!r}")
        require(
            type(self.shift) is int and 0 <= self.shift <= MAX_SHIFT,
            f"a filter's shift must be a whole number from 0 to {MAX_SHIFT}, not {self.shift!r}",
        )

    @property
    def decay(self) -> float:
        return 1 - 2.0**-self.shift

    @property
    def gain(self) -> float:
        return 1.0 if self.kind == "change" else 2.0**-self.shift


def filter_bank(sensors: Sequence[Sensor], actuators: Sequence[Actuator], horizon: int) -> tuple[Filter, ...]:
    """The filters that training chooses from: time constants from one step to a fraction of the horizon."""
    slowest = min(max(round(log2(horizon / _SETTLING)), 3), MAX_SHIFT)
    shifts = sorted({0, 1, *range(slowest, 1, -2)})
    readings = [("change", s.name) for s in sensors if s.is_learned and s.change_of is None]
    sources = [*readings, *(("command", actuator.name) for actuator in actuators)]
    return tuple(Filter(kind, name, shift) for kind, name in sources for shift in shifts)


class Filters:
    """Runs filters on a batch. A row of `memory` is each filter, and then the previous readings, wrapped.

    Inside, an episode is a column, which is several times as fast for large batches.
    """

    def __init__(
        self,
        filters: Sequence[Filter],
        inputs: Sequence[Sensor],
        actuators: Sequence[Actuator],
        device: torch.device,
    ) -> None:
        def column(numbers: Sequence[float]) -> Tensor:
            return torch.tensor(numbers, dtype=torch.float32, device=device)[:, None]

        sources = [("change", s.name) for s in inputs] + [("command", a.name) for a in actuators]
        self._sources = torch.tensor([sources.index((f.kind, f.of)) for f in filters], device=device).long()
        self._decays, self._gains = column([f.decay for f in filters]), column([f.gain for f in filters])
        self.safe = column([actuator.safe or 0.0 for actuator in actuators])[:, 0]
        self._has_angles = any(sensor.wrap for sensor in inputs)
        self._lows = column([sensor.wrap[0] if sensor.wrap else 0.0 for sensor in inputs])
        self._periods = column([sensor.period if sensor.wrap else 0.0 for sensor in inputs])
        self._divisors = column([sensor.period if sensor.wrap else inf for sensor in inputs])
        self._half_turns = self._periods / -2

    def start(self, readings: Tensor) -> Tensor:
        """The memory after the first readings, [B, inputs]."""
        first = self._wrapped(readings.T.float(), self._lows)
        return torch.nn.functional.pad(first, (0, 0, len(self._sources), 0)).T

    def advance(self, memory: Tensor, readings: Tensor | None, commands: Tensor) -> Tensor:
        """commands: [B, actuators], applied since the last step. Without readings, the last ones stand."""
        values, previous = memory.T.tensor_split([len(self._sources)])
        now = previous if readings is None else self._wrapped(readings.T.float(), self._lows)
        changes = self._wrapped((now - previous).clamp_(-LARGEST_CHANGE, LARGEST_CHANGE), self._half_turns)
        drives = torch.cat([changes, (commands - self.safe).T]).index_select(0, self._sources)
        return torch.cat([drives.mul_(self._gains).add_(values * self._decays), now]).T

    def values(self, memory: Tensor) -> Tensor:
        """[B, filters]."""
        return memory[:, : len(self._sources)]

    def _wrapped(self, numbers: Tensor, lows: Tensor) -> Tensor:
        if not self._has_angles:
            return numbers
        return numbers - (numbers - lows).div_(self._divisors).floor_().mul_(self._periods)
