"""Over how many rows to fit and to judge, from how fast the log moves and how fast the simulator diverges."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.free_runs import start_slopes
from mempi_torch.sysid.fitting.model import FRACTION, WHOLE, Model
from mempi_torch.sysid.fitting.recording import Segments, evenly, windows
from mempi_torch.sysid.fitting.shooting import Shooting, Shot
from mempi_torch.sysid.fitting.starts import find_starts

_MOST_ROWS, _MOST_STEPS = 600, 1500  # in a window, whose steps cannot run side by side
_RATIO = 4  # of one span to the one before
_DENSITY, _MOST_WINDOWS, _SCREENED = 1.5, 200, 30
# A longer span has fewer windows, in which the parameters can bend to what the simulator lacks. So the
# shortest stands if its longest runs err by less than this share of the motion.
_GOOD_ENOUGH = 0.04
_TIE = 1.01  # the Kalman filter's fit wins one, since feedback and random disturbances do not bias it


class Spans(NamedTuple):
    """In rows. shortest: about the time in which a controller acts. longest: as far as a run can follow."""

    shortest: int
    longest: int

    @property
    def judged(self) -> int:
        return min(8 * self.shortest, self.longest)

    @property
    def ladder(self) -> list[int]:
        spans = (self.shortest * _RATIO**k for k in range(1, 5))
        longer = [*(span for span in spans if 2 * span < self.longest), self.longest]
        return [self.shortest, *(span for span in longer if span > 1.5 * self.shortest)]


def acting_span(model: Model, lead: int, noise: Tensor) -> int:
    """Half the rows in which the quickest reading moves by its own spread."""
    most, recording = _most(model, lead), model.recording
    motion, spread = recording.motion(most).square() - 2 * noise.square(), model.spread.square()
    clear = spread > 4 * noise.square()  # a reading that is mostly noise moves that far at once
    moved = ((motion >= spread - noise.square()) & clear).any(1)
    return min(most, max(2 * model.settling, int((~moved).sum()) // 2))


def spans_of(model: Model, candidate: Tensor, lead: int, shortest: int, noise: Tensor) -> Spans:
    """The longest ends where an error in the start grows faster than inertia alone would make it."""
    some = _thinned(windows(model.recording, lead, min(_most(model, lead), 32 * shortest)), _SCREENED)
    slope = start_slopes(model, candidate, some, find_starts(model, candidate, some, noise))
    sizes = (slope / model.spread[:, None]).norm(dim=(2, 3)).cummax(1).values
    growth = (sizes / sizes[:, torch.arange(sizes.shape[1]) // 2]).where(some.live, torch.nan).nanmedian(0)
    runaway = (growth.values > 4) & (torch.arange(sizes.shape[1]) >= shortest)
    return Spans(shortest, max(shortest, int((runaway.cumsum(0) == 0).sum())))


def best_start(model: Model, guesses: Tensor, lead: int, span: int, noise: Tensor, longest: int) -> Tensor:
    """Of `guesses`, [C, P + 3], the one whose free runs err least, with the best whole delay."""
    shooting = Shooting(model, _thinned(windows(model.recording, lead, span), _SCREENED), noise)
    tried = guesses[shooting.misfits(guesses)[0].argmin()].repeat(longest + 1, 1)
    tried[:, FRACTION], tried[:, WHOLE] = 0, torch.arange(longest + 1)
    best = tried[(shooting.misfits(tried)[0] * (1 + 1e-3 * tried[:, WHOLE])).argmin()]
    if model.blends and best[WHOLE] == longest:
        best[FRACTION], best[WHOLE] = 1, longest - 1
    return best


def shooting_over(model: Model, lead: int, span: int, noise: Tensor) -> Shooting:
    return Shooting(model, _thinned(windows(model.recording, lead, span, _DENSITY), _MOST_WINDOWS), noise)


def climbed(
    model: Model,
    start: Tensor,
    rival: Tensor | None,
    lead: int,
    spans: Spans,
    noise: Tensor,
    longest: int,
    report: Callable[[str], None],
) -> tuple[list[Shot], int]:
    """A fit for each span, each from the last; and the index of the fit to take, or -1 for the `rival`.

    All are judged over the longest span. The delay shows in the quickest motions, so only the first may
    change it.
    """
    shots: list[Shot] = []
    for span in spans.ladder:
        report(f"free runs of {span} rows")
        shooting = shooting_over(model, lead, span, noise)
        shots.append(shooting.fitted(shots[-1].candidate) if shots else shooting.fitted(start, longest))
        lead = model.lead(model.delay(shots[0].candidate))
    rivals = [] if rival is None else [rival]
    candidates = torch.stack([*rivals, *(shot.candidate for shot in shots)])
    misfits, shares = (part.flip(0) for part in shooting.misfits(candidates.flip(0)))
    if rivals and misfits[0] <= _TIE * misfits.min():
        return shots, -1
    return shots, 0 if shares[len(rivals)] < _GOOD_ENOUGH else int(misfits[len(rivals) :].argmin())


def _most(model: Model, lead: int) -> int:
    recording = model.recording
    return max(1, min(_MOST_ROWS, _MOST_STEPS // recording.substeps, recording.usual_length - lead - 1))


def _thinned(some: Segments, most: int) -> Segments:
    return some[evenly(len(some), most)]
