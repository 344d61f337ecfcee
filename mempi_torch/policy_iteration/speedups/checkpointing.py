"""A recursion's results, kept whole where they fit and otherwise recomputed from checkpoints."""

from collections.abc import Callable

from torch import Tensor


class CheckpointedSequence:
    """x₀, x₁, ... where xₖ₊₁ = step(k, xₖ), each computed when first asked for.

    It keeps every `stride`-th as a checkpoint, and those that follow the checkpoint last used. So T of
    them take T / stride + stride places, and reading them all in reverse computes each just once more.

    steps: how many were computed, not counting those computed again.
    """

    def __init__(self, first: Tensor, stride: int) -> None:
        self._stride, self._checkpoints = stride, [first]
        self._base, self._run = 0, [first]  # xₖ from k = base on
        self._reached = self.steps = 0

    def at(self, index: int, step: Callable[[int, Tensor], Tensor]) -> Tensor:
        """`step` is not stored: as a method of the owner it would make a cycle, which delays freeing."""
        if not 0 <= index - self._base < len(self._run):
            self._resume_from(min(index // self._stride, len(self._checkpoints) - 1))
            for k in range(self._base + len(self._run) - 1, index):
                self._run.append(step(k, self._run[-1]))
                if len(self._run) > self._stride:
                    self._checkpoints.append(self._run[-1])
                    self._resume_from(len(self._checkpoints) - 1)
            if index > self._reached:
                self.steps, self._reached = self.steps + index - self._reached, index
        return self._run[index - self._base]

    def forget_after(self, index: int) -> None:
        if index < self._reached:
            self._reached = index
            del self._checkpoints[index // self._stride + 1 :]
            if self._base > index:
                self._resume_from(len(self._checkpoints) - 1)
            del self._run[index - self._base + 1 :]

    def _resume_from(self, checkpoint: int) -> None:
        if checkpoint * self._stride != self._base:
            self._base, self._run = checkpoint * self._stride, [self._checkpoints[checkpoint]]
