"""How long a reading or a command may stay high or low, from how long it does in sound episodes.

A jolt gives an accelerometer the same reading as a fall, and a recovery takes the same command as a stall.
What tells them apart is how long they last.
"""

from math import ceil

import numpy as np

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import OPEN, Dwell, DwellLimits

_MARGIN = 5  # a limit is so many times as long as the longest stay in a sound episode
_HOLD_MARGIN = 2  # and a command's, so many times as long as the longest hold of one value
_FEWEST_STEPS, _FEWEST_SECONDS = 10, 0.4
_MOST_SECONDS = 2.5  # what needs longer is slow by nature, as a heater is, and has no limit
_JOLT = 1.5  # times the fewest steps, the longest limit of a reading; one that stays longer is a real motion
_BAND = 0.5  # a reading is high or low beyond this share of its farthest distance from its median
_LEAST_CORRELATION = 0.1  # from one step to the next, of a reading that is more than noise


def dwell_limits(
    interface: Interface, readings: np.ndarray, commands: np.ndarray, time_step: float | None
) -> DwellLimits:
    """readings, commands: [moments, sound episodes, ports], NaN after an episode's end."""
    if time_step is None:
        return ()
    fewest = max(_FEWEST_STEPS, ceil(_FEWEST_SECONDS / time_step))
    most = min(_MOST_SECONDS / time_step, len(commands))
    found = [_of_reading(sensor, readings[..., k], fewest) for k, sensor in enumerate(interface.inputs)]
    found += [_of_command(actuator, commands[..., k]) for k, actuator in enumerate(interface.actuators)]
    limits = [limit and limit._replace(steps=max(limit.steps, fewest)) for limit in found]
    return [limit if limit and limit.steps <= most else None for limit in limits]


def _of_reading(sensor: Sensor, readings: np.ndarray, fewest: int) -> Dwell | None:
    """Only for a reading that goes far in short jolts.

    A real motion, such as a swing-up's, may last much longer on another plant. And a small bias would keep a
    reading that is only noise high or low.
    """
    if sensor.count is not None or sensor.wrap is not None:
        return None
    median = float(np.nanmedian(readings))
    offsets = readings - median
    if not (_has_memory(offsets) or _has_memory(abs(offsets))):
        return None
    reach = _BAND * float(np.nanmax(abs(offsets)))
    low, high = median - reach, median + reach
    steps = _MARGIN * _longest_stay(readings, low, high)
    return Dwell(low, high, steps) if steps <= _JOLT * fewest else None


def _of_command(actuator: Actuator, commands: np.ndarray) -> Dwell | None:
    """A command is high or low at an end of its list, unless stopping would give it as much.

    A table that holds any other command for long, as that of a position servo does, may also hold an end.
    So the limit is also longer than the hold of any command but the safe one.
    """
    values, safe = sorted(set(actuator.values)), actuator.safe or 0.0
    if actuator.labels or len(values) < 2:
        return None
    low = min((values[0] + values[1]) / 2, safe) if values[0] < safe else -OPEN
    high = max((values[-2] + values[-1]) / 2, safe) if values[-1] > safe else OPEN
    held = 1 + _longest_run((commands[1:] == commands[:-1]) & (commands[1:] != np.float32(safe)))
    return Dwell(low, high, max(_MARGIN * _longest_stay(commands, low, high), _HOLD_MARGIN * held))


def _has_memory(signal: np.ndarray) -> bool:
    """Whether it is correlated with its value of one step before. A constant is not."""
    centred = signal - np.nanmean(signal)
    return bool(abs(np.nanmean(centred[1:] * centred[:-1])) > _LEAST_CORRELATION * np.nanvar(signal))


def _longest_stay(signal: np.ndarray, low: float, high: float) -> int:
    return max(_longest_run(signal < low), _longest_run(signal > high))


def _longest_run(holds: np.ndarray) -> int:
    """holds: [moments, episodes] bool. The most moments in a row at which it is true, in any episode."""
    moments = np.arange(1, len(holds) + 1)[:, None]
    last_false = np.maximum.accumulate(np.where(holds, 0, moments))
    return int((moments - last_false).max(initial=0))
