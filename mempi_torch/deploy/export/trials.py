"""Random readings with which to try an export."""

import numpy as np

from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy


def trial_readings(policy: Policy, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """[*shape, readings], over each sensor's range and beyond it. A fifth lie exactly on a bin edge."""
    sensors = policy.interface.sensors
    ranges = [[]] * len(sensors) if policy.tree is None else policy.tree.typical.T.tolist()[: len(sensors)]
    columns = [
        _readings(sensor, typical if sensor.is_learned else [], shape, rng)
        for sensor, typical in zip(sensors, ranges, strict=True)
        if sensor.change_of is None
    ]
    return np.stack(columns, axis=-1).clip(-3e38, 3e38)


def _readings(
    sensor: Sensor, typical: list[float], shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    if sensor.count is not None:
        return rng.choice(np.array(sensor.values) if sensor.values else sensor.count, shape).astype(float)
    marks = np.array([*sensor.edges, *typical, *(sensor.wrap or ())] or [0.0])
    spare = np.ptp(marks) / 2 or 1.0
    spread = rng.uniform(marks.min() - spare, marks.max() + spare, shape)
    return np.where(rng.random(shape) < 0.2, rng.choice(marks, shape), spread)
