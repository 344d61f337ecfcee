"""Widening the plants that the teacher meets, from one to as many as the robot can bear.

A swing-up is found far sooner on one exact plant. So the teacher searches there, and the user's own ranges
and then our doubt come in step by step, as in automatic domain randomisation (Akkaya and others, 2019).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.phases import ANNEAL, ANNEAL_TIME, WIDEN, WIDEN_TIME, Progress
from mempi_torch.learned_cells.teacher.distillation import MEAN, MODE, network_choice
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.simulation.wrappers.doubted import NO_DOUBT, Doubted, Widths
from mempi_torch.simulation.wrappers.randomized import Randomized

_RANGE_STEP, _DOUBT_STEP = 0.25, 0.5  # shares of the whole
# Shares of the gain:
_HOLDS = 0.15  # a teacher that has lost less than this meets wider plants at once
_STILL_FAILS = 0.07  # and one that has lost more than this is not annealed further yet
_RISE = 0.01  # less is no progress
_ROOM = 0.1, 0.25  # the user's ranges leave room for all doubt if they lose the first, and none at the second
_NARROWER = 0.4  # what is left of a kind of doubt that cost too much. After a second time, nothing is.


@dataclass(frozen=True)
class _State:
    """
    spread, doubt: the shares of the user's ranges and of `widths` that the teacher meets now.
    best: its best return at these shares.
    undoubted, reference: the teacher before any doubt, and its return then.
    spare: the iterations for which annealing may still wait.
    """

    widths: tuple[float, ...]
    spread: float
    doubt: float = 0.0
    best: float = -inf
    undoubted: dict[str, Any] | None = None
    reference: float = -inf
    spare: int = 0


class Widening:
    """It does nothing unless the simulator is `Doubted`."""

    def __init__(self, experience: Experience, most: int) -> None:
        """most: the iterations of the whole phase."""
        simulator = experience.loop.simulator
        self._experience, self._most = experience, most
        self._doubted = simulator if isinstance(simulator, Doubted) else None
        given = self._doubted and self._doubted.nominal
        self._ranged = given if isinstance(given, Randomized) and given.ranges() else None
        scale = self._scale = 0.0 if self._doubted is None else self._doubted.scale
        self._now = _State((scale,) * len(Widths._fields), 0.0 if self._ranged else 1.0)

    @property
    def widths(self) -> Widths:
        return Widths(*self._now.widths).scaled(self._now.doubt)

    @contextmanager
    def applied(self, widths: Widths | None = None) -> Iterator[None]:
        """The plants of the moment, or the user's whole ranges with the given doubt."""
        before = None if self._ranged is None else self._ranged.spread
        self._set(self._now.spread if widths is None else None, widths or self.widths)
        try:
            yield
        finally:
            self._set(before, self.widths)

    def after_search(self, teacher: Teacher, progress: Progress) -> Progress:
        """progress: at the start of annealing, which then waits until the plants are wide."""
        if self._doubted is None:
            return progress
        self._widen(teacher, progress)
        return progress.entering(WIDEN)

    def after_iteration(self, teacher: Teacher, progress: Progress, mean: float, clock: float) -> Progress:
        """Widen further once the return holds or has stopped rising. clock: the share of `minutes` gone."""
        now, gain = self._now, progress.gain
        rose = mean > now.best + _RISE * gain
        self._now = replace(now, best=max(mean, now.best))
        progress = replace(progress, done=progress.done + 1)
        holds = mean >= progress.record - _HOLDS * gain
        if progress.done >= self._most or clock >= WIDEN_TIME:
            while self._now.doubt < 1:
                self._widen(teacher, progress)
        elif rose and not holds:
            return progress
        elif now.doubt < 1:
            self._widen(teacher, progress)
            return progress
        # Most of what wide plants ask is learned while annealing, so harder ones get longer for it.
        least, most = self._experience.config.doubt_iterations, 2 * (self._most - 1)
        extra = min(max(least, progress.done * 3 // 2), most)
        self._now = replace(self._now, spare=min(2 * least, most))
        return replace(
            progress.entering(ANNEAL), anneal_length=progress.anneal_length + extra, anneal_began=clock
        )

    def while_annealing(self, before: Progress, now: Progress) -> Progress:
        """Wide plants are learned best at a middling step size, so annealing waits there while they fail."""
        is_midway = now.phase == ANNEAL and 2 * before.done >= before.anneal_length - 1
        least = max(now.record, self._now.reference) - _STILL_FAILS * now.gain
        if not self._now.spare or not is_midway or now.latest >= least:
            return now
        self._now = replace(self._now, spare=self._now.spare - 1)
        return replace(now, done=before.done)

    def after_annealing(self, teacher: Teacher, progress: Progress, clock: float) -> Progress:
        """If the doubt cost too much on the user's own simulator, narrow its worst kind and widen anew."""
        now, config = self._now, self._experience.config
        if now.undoubted is None or not any(now.widths) or clock >= (WIDEN_TIME + ANNEAL_TIME) / 2:
            return progress
        if self._return(teacher, NO_DOUBT) >= now.reference - config.doubt_cost * progress.gain:
            return progress
        teacher.restore(now.undoubted)
        kinds = {kind: width for kind, width in self.widths._asdict().items() if width}
        worst = min(kinds, key=lambda kind: self._return(teacher, NO_DOUBT._replace(**{kind: kinds[kind]})))
        was_whole = kinds[worst] > _NARROWER * self._scale
        widths = self.widths._replace(**{worst: kinds[worst] * _NARROWER * was_whole})
        self._now = replace(now, widths=tuple(widths), doubt=_DOUBT_STEP, best=-inf)
        return replace(progress.entering(WIDEN), anneal_length=2)

    def _widen(self, teacher: Teacher, progress: Progress) -> None:
        now = replace(self._now, best=-inf)
        if now.spread < 1:
            self._now = replace(now, spread=now.spread + _RANGE_STEP)
            return
        if not now.doubt and self._ranged and self._now.best > -inf:
            lost = (progress.record - self._now.best) / (progress.gain or 1)
            room = min(max((_ROOM[1] - lost) / (_ROOM[1] - _ROOM[0]), 0), 1)
            now = replace(now, widths=tuple(Widths(*now.widths).scaled(room)))
        if not now.doubt:
            now = replace(now, undoubted=teacher.state(), reference=self._return(teacher, NO_DOUBT))
        self._now = replace(now, doubt=now.doubt + _DOUBT_STEP)

    def _return(self, teacher: Teacher, widths: Widths) -> float:
        """Of the teacher as a deterministic policy. Every call meets the same episodes."""
        with self.applied(widths):
            choices = [network_choice(teacher, target) for target in (MEAN, MODE)]
            return float(self._experience.score(choices, always_alike=True).returns.mean(0).max())

    def _set(self, spread: float | None, widths: Widths) -> None:
        if self._doubted is not None:
            self._doubted.set_widths(widths)
        if self._ranged is not None:
            self._ranged.spread = spread

    def state(self) -> dict[str, Any]:
        return vars(self._now).copy()

    def restore(self, state: dict[str, Any]) -> None:
        self._now = _State(**state)
        self._set(None, self.widths)
