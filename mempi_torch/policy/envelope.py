"""The range of readings within which a policy is known to work."""

from collections.abc import Sequence

import numpy as np
import torch

from mempi_torch.policy.declarations.sensors import Sensor, finite_numbers
from mempi_torch.runtime.errors import require

# For each reading, its lowest and its highest value in float32, or None where it has no limits. An angle's
# arc runs upwards from the first to the second, and may cross the end of the sensor's `wrap`.
Envelope = Sequence[tuple[float, float] | None]
OPEN = float(np.finfo(np.float32).max)  # the limit of a side that has none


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
        require(
            sensor.wrap is None
            or (
                numbers[1] - numbers[0] < sensor.period
                and abs(numbers[0] - sensor.wrap[0]) <= 2 * sensor.period
            ),
            f"{where} must be less than a turn, and lie within a turn of the sensor's wrap",
        )
        entries.append((numbers[0], numbers[1]))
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
