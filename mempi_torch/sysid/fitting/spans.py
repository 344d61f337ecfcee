"""Over how many rows to fit and to judge, from how fast the log moves and how fast the simulator diverges."""

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.free_runs import start_jacobian
from mempi_torch.sysid.fitting.grey_box import GreyBox
from mempi_torch.sysid.fitting.recording import windows
from mempi_torch.sysid.fitting.starts import find_starts

_MOST_ROWS, _MOST_STEPS = 600, 1500  # in a window, whose steps cannot run side by side
_RATIO = 4  # of one span to the one before
SCREENED = 30  # windows, where a rough answer is enough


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


def acting_span(model: GreyBox, lead: int, noise: Tensor) -> int:
    """Half the rows in which the quickest reading moves by its own spread."""
    most, recording = _most(model, lead), model.recording
    motion, spread = recording.motion(most).square() - 2 * noise.square(), model.spread.square()
    clear = spread > 4 * noise.square()  # a reading that is mostly noise moves that far at once
    moved = ((motion >= spread - noise.square()) & clear).any(1)
    return min(most, max(2 * model.settling, int((~moved).sum()) // 2))


def spans_of(model: GreyBox, candidate: Tensor, lead: int, shortest: int, noise: Tensor) -> Spans:
    """The longest ends where an error in the start grows faster than inertia alone would make it."""
    some = windows(model.recording, lead, min(_most(model, lead), 32 * shortest)).thinned(SCREENED)
    slope = start_jacobian(model, candidate, some, find_starts(model, candidate, some, noise))
    sizes = (slope / model.spread[:, None]).norm(dim=(2, 3)).cummax(1).values
    growth = (sizes / sizes[:, torch.arange(sizes.shape[1]) // 2]).where(some.live, torch.nan).nanmedian(0)
    runaway = (growth.values > 4) & (torch.arange(sizes.shape[1]) >= shortest)
    return Spans(shortest, max(shortest, int((runaway.cumsum(0) == 0).sum())))


def _most(model: GreyBox, lead: int) -> int:
    recording = model.recording
    return max(1, min(_MOST_ROWS, _MOST_STEPS // recording.substeps, recording.usual_length - lead - 1))
