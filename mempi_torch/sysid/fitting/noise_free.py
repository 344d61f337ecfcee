"""Running a simulator without its randomness, so that it predicts where it would sample."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _between(low: float = 0.0, high: float = 1.0, *_: Any, **named: Any) -> float:
    return (named.get("from", low) + named.get("to", high)) / 2


def _middle_integer(*given: Any, **named: Any) -> int:
    ends = [end for end in (*given, named.get("low"), named.get("high")) if isinstance(end, int)]
    return (sum(ends) - 1) // 2


# The centre of each distribution, from the arguments of the call that draws from it.
_CENTRES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("randn", "randn_like"), lambda *_, **__: 0.0),
    **dict.fromkeys(("rand", "rand_like"), lambda *_, **__: 0.5),
    **dict.fromkeys(("randint", "randint_like"), _middle_integer),
    "normal": lambda mean=0.0, *_, **__: mean,
    "normal_": lambda _, mean=0.0, *__, **___: mean,
    "uniform_": lambda _, *ends, **named: _between(*ends, **named),
    "exponential_": lambda _, lambd=1.0, **__: 1 / lambd,
    "bernoulli": lambda input, p=None, **_: (input if p is None else p) > 0.5,
    "bernoulli_": lambda _, p=0.5, **__: p > 0.5,
    "poisson": lambda input, *_, **__: input,
}
# What each kind of rounding adds on average.
_ROUNDINGS = {"round": 0.0, "floor": -0.5, "ceil": 0.5, "trunc": 0.0}
_ROUNDINGS |= {f"{name}_": shift for name, shift in _ROUNDINGS.items()}
_FLOOR_DIVISIONS = ("floor_divide", "__floordiv__")


class NoiseFree(TorchFunctionMode):
    """Within it, a random draw gives the centre of its distribution.

    unrounded: the roundings to leave out, numbered in the order of their calls. An encoder's staircase has
        no slope to follow, while the rounding that wraps an angle must stay.
    """

    def __init__(self, unrounded: Collection[int] = ()) -> None:
        super().__init__()
        self._unrounded, self.roundings = unrounded, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _CENTRES:
            return func(*args, **kwargs).copy_(torch.as_tensor(_CENTRES[name](*args, **kwargs)))
        if (name in _ROUNDINGS or name in _FLOOR_DIVISIONS) and _is_real(args):
            self.roundings += 1
            if self.roundings - 1 in self._unrounded:
                if name in _FLOOR_DIVISIONS:
                    return args[0] / args[1] - 0.5
                return (Tensor.add_ if name.endswith("_") else Tensor.add)(args[0], _ROUNDINGS[name])
        return func(*args, **kwargs)


def _is_real(args: Any) -> bool:
    return bool(args) and isinstance(args[0], Tensor) and args[0].is_floating_point()
