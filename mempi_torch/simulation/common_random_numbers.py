"""Giving several groups of episodes the same luck, although one call steps them all."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SIZED = (torch.rand, torch.randn, torch.randint)


def same_luck(generator: torch.Generator, groups: int, size: int) -> AbstractContextManager[object]:
    """`CommonRandomNumbers`, which a single group does without, as it slows every torch call."""
    return CommonRandomNumbers(generator, groups, size) if groups > 1 else nullcontext()


class CommonRandomNumbers(TorchFunctionMode):
    """While it is entered, a draw from `generator` for all `size` episodes gives each group the same numbers.

    The episodes lie along the draw's one axis of that size. Any other draw stays independent, which makes
    the differences between groups noisier, but never wrong.
    """

    def __init__(self, generator: torch.Generator, groups: int, size: int) -> None:
        super().__init__()
        self._generator, self._groups, self._size = generator, groups, size

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not kwargs:
            return function(*args)
        if kwargs.get("generator") is not self._generator or "out" in kwargs:
            return function(*args, **kwargs)
        if function in _SIZED or "size" in kwargs or isinstance(args[-1] if args else None, Sequence):
            return self._repeated(function, args, kwargs)
        return self._replayed(function, args, kwargs)

    def _repeated(self, function: Callable[..., Tensor], args: tuple, kwargs: dict[str, Any]) -> Tensor:
        """For a draw that is given its shape: one group's numbers, repeated."""
        if "size" in kwargs:
            first, shape = args, kwargs["size"]
        else:
            first, shape = (args[:-1], args[-1]) if isinstance(args[-1], Sequence) else ((), args)
        if (axis := self._axis(shape)) is None:
            return function(*args, **kwargs)
        smaller = [length // self._groups if k == axis else length for k, length in enumerate(shape)]
        return torch.cat([function(*first, **kwargs | {"size": smaller})] * self._groups, axis)

    def _replayed(self, function: Callable[..., Tensor], args: tuple, kwargs: dict[str, Any]) -> Tensor:
        """For a draw that is given tensors, such as `multinomial`: each group's, from the same seed."""
        shapes = {arg.shape for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)}
        is_positional = not any(isinstance(value, Tensor) for value in kwargs.values())
        axis = self._axis(next(iter(shapes))) if len(shapes) == 1 and is_positional else None
        if axis is None or (function.__name__ == "multinomial" and (axis, args[0].ndim) != (0, 2)):
            return function(*args, **kwargs)
        seed, parts = self._generator.get_state(), []
        for group in range(self._groups):
            self._generator.set_state(seed)
            own = [arg.chunk(self._groups, axis)[group] if isinstance(arg, Tensor) else arg for arg in args]
            parts.append(function(*own, **kwargs))
        return args[0] if function.__name__.endswith("_") else torch.cat(parts, axis)

    def _axis(self, shape: Sequence[int]) -> int | None:
        lengths = list(shape)
        return lengths.index(self._size) if lengths.count(self._size) == 1 else None
