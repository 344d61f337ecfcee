"""Calling a user's simulator as their own tests do, although training runs in torch's inference mode.

In that mode autograd raises, or worse: `torch.autograd.functional.jacobian` gives zeros.
"""

from collections.abc import Callable
from functools import wraps
from inspect import getattr_static, isfunction
from typing import Any

import torch
from torch import Tensor

_METHODS = ("reset", "step", "exploring_starts", "restart", "terminal_value", "set_parameters")


def call_plainly(simulator_class: type) -> None:
    """Wrap the methods that training calls. One that is inherited from a simulator is wrapped already."""
    for name in _METHODS:
        method = getattr_static(simulator_class, name, None)
        if isfunction(method) and not hasattr(method, "is_plain"):
            setattr(simulator_class, name, _plain(method))


def _plain(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(self: Any, *arguments: Any, **named: Any) -> Any:
        if not self._autograd or not torch.is_inference_mode_enabled():
            return method(self, *arguments, **named)
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd refuses a tensor that was made in inference mode, but takes its copy.
            return _mapped(Tensor.detach, method(self, *_mapped(Tensor.clone, arguments), **named))

    call.is_plain = True  # type: ignore[attr-defined]
    return call


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _mapped(function, part) for key, part in value.items()}
    if isinstance(value, tuple):
        parts = [_mapped(function, part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value
