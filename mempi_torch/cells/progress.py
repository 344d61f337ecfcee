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
_NEAR_TRIFLES = 5  # a table that trails a good guide by less is within the noise of the guide's few episodes
_EARLY_TRIES = 3  # at a table while the guide searches; after these, only when it has made progress
_MOST_SHAPES, _MOST_IMPROVEMENTS = 14, 12  # guards; scores seldom rise for half as long
_FAR = 0.3  # of `Progress.left`; a pole that only swings leaves more
_NEAR = 0.13  # the same; reaching a goal from the start and then holding it leaves about a tenth


@dataclass(frozen=True)
class Progress:
    """
    done: the iterations of this phase so far. stalled: those since the last that made progress.
    spent: the guide's iterations in all.
    first, record, latest: the guide's return at first, when it last made progress, and now.
    polish_length, polish_began: polishing's iterations, and the share of `minutes` gone before them.
    left: the share of the way from `first` to the ceiling that is still to go. No more can be won.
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
    left: float = 1.0

    def polish(self, part: float, clock: float) -> float:
        """From 0 to 1, `part` of the way through an iteration. clock: the share of `minutes` that is gone."""
        if self.phase == SEARCH:
            return 0.0
        by_clock = (clock - self.polish_began) / max(POLISH_TIME - self.polish_began, 0.05)
        return min(1.0, max((self.done + part) / self.polish_length, by_clock))

    @property
    def near(self) -> bool:
        """The guide is worth an early table, and later tables have little to win."""
        return self.left <= _NEAR

    @property
    def lost(self) -> bool:
        return self.phase == SEARCH and self.stalled == self.done - 1 > 0

    def guided(
        self, mean: float, error: float, ceiling: float, patience: int, most: int, clock: float
    ) -> Progress:
        """After an iteration of the guide that scored `mean`.

        ceiling: the return if every step earned the best reward known; -inf if unknown.
        most: the guide's iterations, polishing included.
        """
        first = min(self.first, mean)
        rose = mean - error > self.record + _RISE * (mean - first)
        now = replace(
            self._counted(rose),
            first=first,
            latest=mean,
            record=mean if rose else self.record,
            spent=self.spent + 1,
            left=(ceiling - max(mean, self.record)) / (ceiling - first) if first < ceiling else 1.0,
        )
        if self.phase == POLISH:
            if rose and now.spent + self.polish_length - self.done <= most and clock < POLISH_TIME:
                return replace(now, done=self.done)  # a calmer policy has found more to learn
            return now._entering(SHAPE) if self.polish(1, clock) == 1 else now
        # Far below the ceiling, a flat return may be a pole that swings but does not balance yet.
        patience *= 3 if self.record - self.first < (1 - _FAR) * (ceiling - self.first) else 1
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

    def outruns(self, table: float, tries: int) -> bool:
        """Whether the guide is well beyond a table with this return, and another try may catch up."""
        worthwhile = tries < _EARLY_TRIES or not self.stalled
        return worthwhile and table < self.latest - _RISE * (self.latest - self.first)

    def shaped(self, rose: bool, can_grow: bool, best: float, clock: float) -> Progress:
        """best: the best table's return. While it trails the guide's, shaping gets twice the patience."""
        trails = best < self.latest - self.trifle * (_NEAR_TRIFLES if self.near else 1)
        now = self._counted(rose or (can_grow and (trails or not self.near or not self.done)))
        patience = self._stale * (1 + trails)
        over = now.stalled >= patience or now.done >= _MOST_SHAPES or clock >= SHAPE_TIME
        return now._entering(IMPROVE) if over else now

    def improved(self, rose: bool) -> Progress:
        now = self._counted(rose)
        over = now.stalled >= self._stale or now.done >= _MOST_IMPROVEMENTS or self.phase == DONE
        return replace(now, phase=DONE) if over else now

    @property
    def _stale(self) -> int:
        """The tables in a row without progress that end a phase."""
        return 1 if self.near else 2

    def _counted(self, rose: bool) -> Progress:
        return replace(self, done=self.done + 1, stalled=0 if rose else self.stalled + 1)

    def _entering(self, phase: str) -> Progress:
        return replace(self, phase=phase, done=0, stalled=0)
