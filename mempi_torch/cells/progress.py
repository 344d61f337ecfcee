"""When each phase of learning cells gives way to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, inf

SEARCH, POLISH, SHAPE, IMPROVE, DONE = "search", "polish", "shape", "improve", "done"
SEARCH_TIME, POLISH_TIME, SHAPE_TIME = 0.5, 0.75, 0.93  # the shares of `minutes` by which each must end
_LEAST_SEARCH = 8  # iterations; a swing-up's return lies flat for about half as many
_POLISH_SHARE, _LEAST_POLISH = 0.6, 8  # of the search's iterations; and the fewest, if there is room
_RISE = 0.02  # of all that has been gained; less is no progress
_TRIFLE = 0.002  # the same, for a table
_COLLAPSE = 0.1  # of all that has been gained; a guide that falls so far after its search goes back
_MOST_SHAPES, _STALE_SHAPES = 14, 2
_MOST_IMPROVEMENTS, _STALE_IMPROVEMENTS = 12, 2


@dataclass(frozen=True)
class Progress:
    """
    done: the iterations of this phase so far. stalled: those since the last that made progress.
    spent: the guide's iterations in all.
    first, record, latest: the guide's return at first, when it last made progress, and now.
    polish_length, polish_began: polishing's iterations, and the share of `minutes` gone before them.
    """

    phase: str = SEARCH
    done: int = 0
    stalled: int = 0
    spent: int = 0
    first: float = inf
    record: float = -inf
    latest: float = -inf
    polish_length: int = 0
    polish_began: float = 0.0

    def polish(self, part: float, clock: float) -> float:
        """From 0 to 1, `part` of the way through an iteration. clock: the share of `minutes` that is gone."""
        if self.phase == SEARCH:
            return 0.0
        by_clock = (clock - self.polish_began) / max(POLISH_TIME - self.polish_began, 0.05)
        return min(1.0, max((self.done + part) / self.polish_length, by_clock))

    @property
    def lost(self) -> bool:
        return self.phase == SEARCH and self.stalled == self.done - 1 > 0

    def patience(self, usual: int, ceiling: float) -> int:
        """Far below the `ceiling`, a flat return may be a pole that swings but does not balance yet."""
        return usual * (3 if self.record - self.first < 0.7 * (ceiling - self.first) else 1)

    def guided(self, mean: float, error: float, patience: int, most: int, clock: float) -> Progress:
        """After an iteration of the guide that scored `mean`. most: its iterations, polishing included."""
        first = min(self.first, mean)
        rose = mean - error > self.record + _RISE * (mean - first)
        now = replace(
            self._counted(rose),
            first=first,
            latest=mean,
            record=mean if rose else self.record,
            spent=self.spent + 1,
        )
        if self.phase == POLISH:
            if rose and now.spent + self.polish_length - self.done <= most and clock < POLISH_TIME:
                return replace(now, done=self.done)  # a calmer policy has found more to learn
            return now._entering(SHAPE) if self.polish(1, clock) == 1 else now
        # The longer that progress took, the longer it is waited for. None at all is no reason to stop.
        settled = now.stalled >= max(patience, (now.done - now.stalled) // 3) and not now.lost
        length = ceil(_POLISH_SHARE * now.done)
        if (settled and now.done >= _LEAST_SEARCH) or now.done + length >= most or clock >= SEARCH_TIME:
            length = max(length, min(_LEAST_POLISH, most - now.done))
            return replace(now._entering(POLISH), polish_length=length, polish_began=clock)
        return now

    @property
    def trifle(self) -> float:
        """A gain in a table's return that is not worth another iteration."""
        return _TRIFLE * max(self.record - self.first, 0)

    def has_collapsed(self, mean: float, error: float) -> bool:
        return self.first < self.record and mean + 3 * error < self.record - _COLLAPSE * (
            self.record - self.first
        )

    def shaped(self, rose: bool, best: float, clock: float) -> Progress:
        """best: the best table's return. While it trails the guide's, shaping gets twice the patience."""
        now, patience = self._counted(rose), _STALE_SHAPES * (1 + (best < self.latest - self.trifle))
        over = now.stalled >= patience or now.done >= _MOST_SHAPES or clock >= SHAPE_TIME
        return now._entering(IMPROVE) if over else now

    def improved(self, rose: bool) -> Progress:
        now = self._counted(rose)
        over = now.stalled >= _STALE_IMPROVEMENTS or now.done >= _MOST_IMPROVEMENTS or self.phase == DONE
        return replace(now, phase=DONE) if over else now

    def _counted(self, rose: bool) -> Progress:
        return replace(self, done=self.done + 1, stalled=0 if rose else self.stalled + 1)

    def _entering(self, phase: str) -> Progress:
        return replace(self, phase=phase, done=0, stalled=0)
