"""Signals that arrive some steps late: commands on their way to a motor, or readings on their way back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mempi_torch.runtime.constant import Constant, shortest


class DelayQueue:
    """A queue for each of K signals. What waits in them is a tensor [B, width], which the caller keeps.

    slots: for each column of that tensor, (its signal, the steps until it arrives, from 1). Stored states
        depend on this order.
    periods: for each signal, its period if it is an angle, and otherwise 0.
    """

    def __init__(self, slots: Sequence[tuple[int, int]], periods: Sequence[float]) -> None:
        self.width, self._count = len(slots), len(periods)
        every = [*((signal, 0) for signal in range(self._count)), *slots]
        column = {slot: k for k, slot in enumerate(every)}
        self._behind = Constant([column.get((signal, due + 1), k) for k, (signal, due) in enumerate(every)])
        self._signals = Constant([signal for signal, _ in every])
        self._dues = Constant([[float(due)] for _, due in every])
        self._periods = Constant(np.array(periods, float))

    @classmethod
    def of_depth(cls, signals: int, depth: int) -> "DelayQueue":
        """Equally long queues, with all that arrives next in the first columns."""
        return cls([(signal, due + 1) for due in range(depth) for signal in range(signals)], [0] * signals)

    def filled(self, values: Tensor) -> Tensor:
        """What waits if the signals have always been `values`, [B, K]."""
        return values[:, self._signals.like(values)[self._count :]]

    def push(self, values: Tensor, waiting: Tensor, delays: Tensor) -> tuple[Tensor, Tensor]:
        """(what arrives now, what then waits). A delay between two whole steps blends those two.

        values: [B, K]. delays: in steps, anything that broadcasts to that, and the same at every step.
        """
        if not self.width:
            return values, waiting
        # Here an episode is a column, which is several times as fast for large batches.
        signals, behind, count = self._signals.like(values), self._behind.like(values), self._count
        whole = delays.ceil().expand_as(values)
        is_due = whole.T.index_select(0, signals) == self._dues.like(values)
        moved_on = torch.cat([values.T, waiting.T]).index_select(0, behind)
        line = torch.where(is_due, values.T.index_select(0, signals), moved_on)
        older, newer = line[:count].T, line.index_select(0, behind[:count]).T
        return older + shortest(newer - older, self._periods) * (whole - delays), line[count:].T
