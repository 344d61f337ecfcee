"""The limits within which a policy is known to work: at any instant, and for any length of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import OPEN as OPEN
from mempi_torch.policy.declarations.sensors import Sensor, finite_numbers, require_arc
from mempi_torch.runtime.errors import require

# For each reading, its lowest and its highest value in float32, or None where it has no limits. An angle's
# arc runs upwards from the first to the second, and may cross the end of the sensor's `wrap`.
Envelope = Sequence[tuple[float, float] | None]
_MOST_STEPS = 2**20


class Dwell(NamedTuple):
    """A reading or a command is stuck once it has been below `low`, or above `high`, for `steps` in a row."""

    low: float
    high: float
    steps: int


DwellLimits = Sequence[Dwell | None]  # for each reading, and then for each command


def checked_envelope(envelope: Envelope, inputs: Sequence[Sensor]) -> Envelope:
    """In float32, and empty if no reading has limits."""
    require(
        len(envelope) in (0, len(inputs)),
        f"the envelope must have an entry for each of {len(inputs)} readings",
    )
    entries: list[tuple[float, float] | None] = []
    for limits, sensor in zip(envelope, inputs, strict=False):
        if limits is None:
            entries.append(None)
            continue
        where = f"the envelope of {sensor.name!r}"
        numbers = np.array(finite_numbers(limits, where), np.float32).tolist()
        require(len(numbers) == 2 and numbers[0] <= numbers[1], f"{where} must be [low, high], or null")
        require(sensor.count is None, f"{where} must be null, as that sensor is discrete")
        require_arc(sensor, numbers[0], numbers[1], where)
        entries.append((numbers[0], numbers[1]))
    return tuple(entries) if any(entries) else ()


def checked_dwell_limits(limits: DwellLimits, interface: Interface) -> DwellLimits:
    """In float32, and empty if nothing has one."""
    ports = interface.ports
    require(
        isinstance(limits, list | tuple) and len(limits) in (0, len(ports)),
        f"dwell_limits must be a list with an entry for each of {len(ports)} readings and commands",
    )
    entries: list[Dwell | None] = []
    for entry, port in zip(limits, ports, strict=False):
        if entry is None:
            entries.append(None)
            continue
        where = f"the dwell limit of {port.name!r}"
        numbers = np.array(finite_numbers(entry, where), np.float32).tolist()
        require(
            len(numbers) == 3
            and numbers[0] <= numbers[1]
            and numbers[2] % 1 == 0 < numbers[2] <= _MOST_STEPS,
            f"{where} must be [low, high, steps], with from 1 to {_MOST_STEPS:,} whole steps, or null",
        )
        require(
            not isinstance(port, Sensor) or (port.count is None and port.wrap is None),
            f"{where} must be null, as that sensor is discrete or an angle",
        )
        entries.append(Dwell(numbers[0], numbers[1], int(numbers[2])))
    return tuple(entries) if any(entries) else ()


def limited_readings(envelope: Envelope, inputs: Sequence[Sensor]) -> list[tuple[int, Sensor, float, float]]:
    """(position, sensor, low, high) of each reading that has limits."""
    return [(k, inputs[k], *limits) for k, limits in enumerate(envelope) if limits]


def outside(envelope: Envelope, inputs: Sequence[Sensor], readings: Sequence[float]) -> list[str]:
    """The names of the readings beyond their limits. NaN is a fault, and is not among them.

    An angle is first moved by whole turns to the turn that starts at its `low`. That may round to just
    below `low`, so only its `high` is compared.
    """
    names = []
    for k, sensor, low, high in limited_readings(envelope, inputs):
        reading = torch.tensor(readings[k], dtype=torch.float64).float()
        if sensor.wrap is not None:
            reading = reading - ((reading - low) / sensor.period).floor() * sensor.period
        if reading > high or (reading < low and sensor.wrap is None):
            names.append(sensor.name)
    return names
