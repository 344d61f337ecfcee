"""When each phase of learning cells gives way to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, inf

from mempi_torch.learned_cells.config import LearnerConfig

SEARCH, WIDEN, ANNEAL = "search", "widen", "anneal"  # the teacher's phases
COPY, PRUNE, IMPROVE, DONE = "copy", "prune", "improve", "done"  # and the table's
# The shares of `minutes` by which each must end:
SEARCH_TIME, WIDEN_TIME, ANNEAL_TIME, COPY_TIME = 0.45, 0.55, 0.65, 0.82
_ANNEAL_SHARE = 0.5  # of the search's iterations
# Shares of the gain, which is the return above that of random commands:
_TEACHER_PROGRESS = 0.02  # a smaller rise is no progress for the teacher
_TABLE_PROGRESS = 0.003  # and a smaller one is none for a table
_WITHIN_REACH = 0.04  # policy iteration closes a smaller gap to the teacher sooner than more copying does
# Shares of the way from the first return to the ceiling that are still left:
_FAR = 0.3  # a pole that only swings leaves more
_NEAR = 0.13  # reaching a goal from the start and then holding it leaves about a tenth


@dataclass(frozen=True)
class Progress:
    """
    done: the iterations of this phase so far. stalled: those since the last that made progress.
    spent: the teacher's iterations in all.
    floor, held: the returns of random commands, and of the best one that is held throughout.
    ignores_costs: the teacher does, for the sake of a distant reward.
    first, record, latest: the teacher's return at first, when it last made progress, and now.
    network, table: the returns of the finished teacher and of the best table, on the latest episodes.
    anneal_length, anneal_began: annealing's iterations, and the share of `minutes` gone before them.
    fails_at_start: a slow simulator's episodes fail mainly just after their start.
    at_budget: the table uses most of the cells that it may, so there is more to gain than its scores show.
    """

    phase: str = SEARCH
    done: int = 0
    stalled: int = 0
    spent: int = 0
    floor: float = inf
    held: float = -inf
    ignores_costs: bool = False
    first: float = inf
    record: float = -inf
    latest: float = -inf
    network: float = -inf
    table: float = -inf
    anneal_length: int = 0
    anneal_began: float = 0.0
    fails_at_start: bool = False
    at_budget: bool = False

    @property
    def gain(self) -> float:
        return max(max(self.record, self.latest) - min(self.floor, self.first), 0.0)

    @property
    def never_rose(self) -> bool:
        """Nothing has raised the teacher's return yet, as before a distant goal is first reached."""
        return self.phase == SEARCH and self.stalled == self.done - 1 > 0

    @property
    def is_idle(self) -> bool:
        """The teacher has found nothing better than holding one command."""
        return max(self.record, self.latest) <= self.held + _TEACHER_PROGRESS * abs(self.held - self.floor)

    def iterations_left(self, patience: int, widens: bool = False) -> int:
        """If the teacher's progress stalls from now on, and each later phase is as long as is usual."""
        searching = max(2 * patience - self.stalled, 1)
        annealing = self.anneal_length or max(ceil(_ANNEAL_SHARE * (self.done + searching)), patience + 1)
        annealing += 5 * (widens and self.phase in (SEARCH, WIDEN))
        lengths = {
            SEARCH: self.done + searching,
            WIDEN: 4 * widens,
            ANNEAL: annealing,
            COPY: 3,
            PRUNE: 1,
            IMPROVE: 3,
            DONE: 1,
        }
        present, *later = list(lengths.values())[list(lengths).index(self.phase) : -1] or [1]
        return max(present - self.done, 1) + sum(later)

    def annealed(self, part: float, clock: float) -> float:
        """From 0 to 1, `part` of the way through an iteration. clock: the share of `minutes` that is gone."""
        if self.phase != ANNEAL:
            return 0.0
        by_clock = (clock - self.anneal_began) / max(ANNEAL_TIME - self.anneal_began, 0.05)
        return min(1.0, max((self.done + part) / self.anneal_length, by_clock))

    def taught(
        self, mean: float, error: float, ceiling: float, patience: int, most: int, clock: float
    ) -> Progress:
        """After an iteration of the teacher that scored `mean`.

        ceiling: the return if every step earned the best reward known; -inf if unknown.
        most: the teacher's iterations, annealing included.
        """
        first = min(self.first, mean)
        rose = mean - error > self.record + _TEACHER_PROGRESS * (mean - first)
        record = mean if rose else self.record
        now = replace(self._counted(rose), first=first, latest=mean, record=record, spent=self.spent + 1)
        left = (ceiling - max(mean, self.record)) / (ceiling - first) if first < ceiling else _FAR
        if self.phase == ANNEAL:
            room = now.spent + self.anneal_length - self.done <= most and clock < ANNEAL_TIME
            if rose and room and left > _NEAR:
                return replace(now, done=self.done)  # a calmer policy has found more to learn
            return now.entering(COPY) if self.annealed(1, clock) == 1 else now
        # Far below the ceiling, a flat return may be a pole that swings but does not balance yet.
        waiting = ceil(patience / 2) if left <= _NEAR else patience * (4 if left > _FAR else 1)
        # The longer that progress took, the longer it is waited for. None at all is no reason to stop.
        waiting = max(waiting, (now.done - now.stalled) // 3 * (left > _NEAR))
        length = 1 if left <= _NEAR else ceil(_ANNEAL_SHARE * now.done)
        has_stalled = now.stalled >= waiting and not now.never_rose
        if has_stalled or now.done + length >= most or clock >= SEARCH_TIME:
            length = max(length, min(patience + 1, most - now.done))
            return replace(now.entering(ANNEAL), anneal_length=length, anneal_began=clock)
        return now

    def copied(
        self, lead: float, can_grow: bool, branches: bool, config: LearnerConfig, clock: float
    ) -> Progress:
        """After a round of copying. lead: of its table over the last round's. branches: as in `improved`."""
        is_near = branches and not self.at_budget and self.network - self.table < _WITHIN_REACH * self.gain
        now = self._counted((can_grow and not is_near) or lead > _TABLE_PROGRESS * self.gain)
        is_stuck = now.stalled >= (1 if is_near else 3) or now.done >= config.max_rounds
        return now.entering(PRUNE) if not self._is_behind(config) or is_stuck or clock >= COPY_TIME else now

    def improved(self, lead: float, branches: bool, config: LearnerConfig) -> Progress:
        """branches: Q̂ comes from branched rollouts. A fitted one seldom finds more at a second try."""
        now = self._counted(lead > _TABLE_PROGRESS * self.gain / (4 if self.at_budget else 1))
        patience = 5 if self._is_behind(config) and branches else 1
        return replace(now, phase=DONE) if now.stalled >= patience or now.done >= config.max_steps else now

    def entering(self, phase: str) -> Progress:
        return replace(self, phase=phase, done=0, stalled=0)

    def _is_behind(self, config: LearnerConfig) -> bool:
        return self.at_budget or self.network - self.table > config.close_enough * self.gain

    def _counted(self, rose: bool) -> Progress:
        return replace(self, done=self.done + 1, stalled=0 if rose else self.stalled + 1)
