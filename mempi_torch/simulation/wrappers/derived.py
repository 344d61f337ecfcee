"""Attributes that a simulator's constructor works out from a parameter, such as an inertia from a mass."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.simulation.contract import DECLARATIONS, Simulator

_NOT_PHYSICS = {"_arguments", *DECLARATIONS} - {"time_step"}
_DEEPEST = 4  # levels of objects within objects that are compared


class Derived:
    """Makes a parameter that is set mean the same robot as that value in the constructor.

    attributes: by parameter, those that are worked out again, by running the constructor on tensors.
    stale: by parameter, those for which that fails, so that they keep their nominal values.
    """

    def __init__(self, simulator: Simulator, ranges: Mapping[str, tuple[float, float]]) -> None:
        self._kind, self._arguments = type(simulator), simulator._arguments
        self.attributes: dict[str, list[str]] = {}
        self.stale: dict[str, list[str]] = {}
        if type(simulator).set_parameters.__module__.startswith("mempi_torch.envs."):
            return
        for name, ends in ranges.items():
            with suppress(Exception):  # the constructor does not take it, or cannot run twice
                if missed := self._missed(simulator, name, ends):
                    (self.attributes if self._rebuilds(name, ends, missed) else self.stale)[name] = missed

    def apply(self, simulator: Simulator, parameters: Mapping[str, Tensor]) -> None:
        simulator.set_parameters(
            {k: v for k, v in parameters.items() if k not in self.attributes or hasattr(simulator, k)}
        )
        if given := {name: values for name, values in parameters.items() if name in self.attributes}:
            with torch.inference_mode(False):
                twin = self._built({name: values.clone() for name, values in given.items()})
            vars(simulator).update({key: twin[key] for name in given for key in self.attributes[name]})

    def _missed(self, simulator: Simulator, name: str, ends: tuple[float, float]) -> list[str]:
        """The attributes that follow `name` in the constructor, but not in `set_parameters`."""
        nominal, again, missed = self._built({}), self._built({}), set()
        for value in set(ends):
            twin, tried = self._built({name: value}), deepcopy(simulator)
            if hasattr(tried, name):
                tried.set_parameters({name: torch.tensor([value], device="cpu")})
            follow = [
                key for key in twin if _same(nominal[key], again[key]) and not _same(twin[key], nominal[key])
            ]
            missed |= {key for key in follow if not _same(twin[key], vars(tried)[key])}
        return sorted(missed)

    def _rebuilds(self, name: str, ends: tuple[float, float], keys: list[str]) -> bool:
        with suppress(Exception):  # such as math.sqrt of a tensor
            values = (*ends, ends[0])
            together, apart = (
                self._built({name: torch.tensor(values, device="cpu")}),
                [self._built({name: v}) for v in values],
            )
            return all(
                together[key].shape == (3,) and _same(together[key], [float(one[key]) for one in apart])
                for key in keys
            )
        return False

    def _built(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        given, named = self._arguments
        names = list(inspect.signature(self._kind).parameters)
        first = [changes.get(name, value) for name, value in zip(names, given, strict=False)]
        rest = {name: value for name, value in changes.items() if name not in names[: len(given)]}
        with warnings.catch_warnings(action="ignore"):
            attributes = vars(self._kind(*first, *given[len(first) :], **named | rest))
        return {key: value for key, value in attributes.items() if key not in _NOT_PHYSICS}


def _same(one: Any, other: Any, depth: int = _DEEPEST) -> bool:
    """To float32's precision. What cannot be compared counts as the same."""
    numbers = (int, float, Tensor, np.ndarray, np.number)
    if isinstance(one, numbers):
        one, other = (torch.as_tensor(part).detach().cpu().double().flatten() for part in (one, other))
        return one.shape == other.shape and torch.allclose(one, other, rtol=1e-5, atol=0, equal_nan=True)
    if depth and hasattr(one, "__dict__") and hasattr(other, "__dict__"):
        one, other = vars(one), vars(other)
    if depth and isinstance(one, dict) and isinstance(other, dict):
        one, other = list(one.values()), list(other.values())
    if depth and isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return all(_same(*pair, depth - 1) for pair in zip(one, other, strict=False))
    return True
