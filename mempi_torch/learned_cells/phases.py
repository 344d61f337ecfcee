"""When each phase of learning cells gives way to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, inf

SEARCH, ANNEAL, DISTIL, FORGET, IMPROVE, DONE = "search", "anneal", "distil", "forget", "improve", "done"
SEARCH_TIME, ANNEAL_TIME, DISTIL_TIME = 0.45, 0.65, 0.82  # the shares of `minutes` by which each must end
_ANNEAL_SHARE = 0.5  # of the search's iterations
# Shares of the gain, which is the return above that of random commands:
_RISE = 0.02  # less is no progress for the teacher
_TRIFLE = 0.003  # and less is none for a table
_BEHIND = 0.012  # a table that trails its teacher by more gets more cells and more patience
_WITHIN_REACH = 0.04  # policy iteration makes up less than this sooner than more copying does
_COLLAPSE = 0.1  # a teacher that falls so far after its search goes back
_FAR = 0.3  # of the way to the ceiling; a pole that only swings leaves more
_NEAR = 0.13  # the same; reaching a goal from the start and then holding it leaves about a tenth
_MOST_ROUNDS, _MOST_STEPS = 12, 24  # guards; scores seldom rise for half as long


def has_time_to_retry(clock: float) -> bool:
    """clock: the share of `minutes` that is gone."""
    return clock < SEARCH_TIME / 2


@dataclass(frozen=True)
class Progress:
    """
    done: the iterations of this phase so far. stalled: those since the last that made progress.
    spent: the teacher's iterations in all.
    floor, held: the returns of random commands, and of the best one that is held throughout.
    blind: the teacher ignores costs, for the sake of a distant reward. None while that may still be tried.
    first, record, latest: the teacher's return at first, when it last made progress, and now.
    network, table: the returns of the finished teacher and of the best table, on the latest episodes.
    anneal_length, anneal_began: annealing's iterations, and the share of `minutes` gone before them.
    hard_starts: a few starts of a slow simulator have been seen to fail, so short episodes now show more.
    is_cramped: the table uses most of the cells that it may, so there is more to gain than its scores show.
    """

    phase: str = SEARCH
    done: int = 0
    stalled: int = 0
    spent: int = 0
    floor: float = inf
    held: float = -inf
    blind: bool | None = None
    first: float = inf
    record: float = -inf
    latest: float = -inf
    network: float = -inf
    table: float = -inf
    anneal_length: int = 0
    anneal_began: float = 0.0
    hard_starts: bool = False
    is_cramped: bool = False

    def annealed(self, part: float, clock: float) -> float:
        """From 0 to 1, `part` of the way through an iteration. clock: the share of `minutes` that is gone."""
        if self.phase == SEARCH:
            return 0.0
        by_clock = (clock - self.anneal_began) / max(ANNEAL_TIME - self.anneal_began, 0.05)
        return min(1.0, max((self.done + part) / self.anneal_length, by_clock))

    @property
    def gain(self) -> float:
        return max(max(self.record, self.latest) - min(self.floor, self.first), 0.0)

    @property
    def lost(self) -> bool:
        return self.phase == SEARCH and self.stalled == self.done - 1 > 0

    def taught(
        self, mean: float, error: float, ceiling: float, patience: int, most: int, clock: float
    ) -> Progress:
        """After an iteration of the teacher that scored `mean`.

        ceiling: the return if every step earned the best reward known; -inf if unknown.
        most: the teacher's iterations, annealing included.
        """
        first = min(self.first, mean)
        rose = mean - error > self.record + _RISE * (mean - first)
        now = replace(
            self._counted(rose),
            first=first,
            latest=mean,
            record=mean if rose else self.record,
            spent=self.spent + 1,
        )
        left = (ceiling - max(mean, self.record)) / (ceiling - first) if first < ceiling else _FAR
        if self.phase == ANNEAL:
            room = now.spent + self.anneal_length - self.done <= most and clock < ANNEAL_TIME
            if rose and room and left > _NEAR:
                return replace(now, done=self.done)  # a calmer policy has found more to learn
            return now.entering(DISTIL) if self.annealed(1, clock) == 1 else now
        # Far below the ceiling, a flat return may be a pole that swings but does not balance yet.
        waiting = ceil(patience / 2) if left <= _NEAR else patience * (4 if left > _FAR else 1)
        # The longer that progress took, the longer it is waited for. None at all is no reason to stop.
        waiting = max(waiting, (now.done - now.stalled) // 3 * (left > _NEAR))
        length = 1 if left <= _NEAR else ceil(_ANNEAL_SHARE * now.done)
        if (now.stalled >= waiting and not now.lost) or now.done + length >= most or clock >= SEARCH_TIME:
            length = max(length, min(patience + 1, most - now.done))
            return replace(now.entering(ANNEAL), anneal_length=length, anneal_began=clock)
        return now

    @property
    def is_idle(self) -> bool:
        """The teacher has found nothing better than holding one command."""
        return max(self.record, self.latest) <= self.held + _RISE * abs(self.held - self.floor)

    def has_collapsed(self, mean: float, error: float) -> bool:
        return self.first < self.record and mean + 3 * error < self.record - _COLLAPSE * (
            self.record - self.first
        )

    @property
    def is_behind(self) -> bool:
        return self.is_cramped or self.network - self.table > _BEHIND * self.gain

    @property
    def is_far_behind(self) -> bool:
        return self.network - self.table >= _WITHIN_REACH * self.gain

    def distilled(self, lead: float, can_grow: bool, branches: bool, clock: float) -> Progress:
        """lead: of this round's table over the last. branches: as in `improved`."""
        is_near = branches and not self.is_cramped and not self.is_far_behind
        now = self._counted((can_grow and not is_near) or lead > _TRIFLE * self.gain)
        is_stuck = now.stalled >= (1 if is_near else 3) or now.done >= _MOST_ROUNDS
        return now.entering(FORGET) if not self.is_behind or is_stuck or clock >= DISTIL_TIME else now

    def improved(self, lead: float, branches: bool = True) -> Progress:
        """branches: Q̂ comes from branched rollouts. A fitted one seldom finds more at a second try."""
        now = self._counted(lead > _TRIFLE * self.gain / (4 if self.is_cramped else 1))
        over = now.stalled >= (5 if self.is_behind and branches else 1) or now.done >= _MOST_STEPS
        return replace(now, phase=DONE) if over or self.phase == DONE else now

    def entering(self, phase: str) -> Progress:
        return replace(self, phase=phase, done=0, stalled=0)

    def _counted(self, rose: bool) -> Progress:
        return replace(self, done=self.done + 1, stalled=0 if rose else self.stalled + 1)
