"""Readings, commands and reward against time, as an oscilloscope would show a few episodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mempi_torch.policy.captions import port_title
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.training.report.chart import FLAT, Chart, line_chart

MOST_SENSORS, MOST_ACTUATORS = 12, 8
_MOST_LABELS = 6


class Episode(NamedTuple):
    """readings: [steps + 1, sensors]. commands: [steps, actuators]. rewards: [steps]."""

    readings: np.ndarray
    commands: np.ndarray
    rewards: np.ndarray


def signal_charts(
    policy: Policy, episodes: Mapping[str, Episode], importance: Mapping[str, float]
) -> list[Chart]:
    """A chart for each sensor, for each actuator and for the reward. Of many sensors, the most important."""
    sensors, actuators = policy.interface.sensors, policy.interface.actuators
    step, x_title = (policy.time_step, "time [s]") if policy.time_step else (1, "step")
    shown = sorted(
        sorted(range(len(sensors)), key=lambda k: -importance.get(sensors[k].name, 0))[:MOST_SENSORS]
    )

    def chart(
        title: str,
        points: Callable[[Episode], np.ndarray],
        span: Sequence[float] = (),
        labels: Sequence[str] = (),
    ) -> Chart | None:
        series = {name: points(episode) * (step, 1) for name, episode in episodes.items()}
        return line_chart(series, x_title, title, span, labels, FLAT)

    charts = [
        chart(port_title(sensors[k]), partial(_reading, sensors[k], k), (), _labels(sensors[k]))
        for k in shown
    ]
    charts += [
        chart(f"command: {port_title(a)}", partial(_command, a, k), a.values, _labels(a))
        for k, a in enumerate(actuators[:MOST_ACTUATORS])
    ]
    charts.append(chart("reward", lambda episode: _held(episode.rewards)))
    return [one for one in charts if one is not None]


def _reading(sensor: Sensor, k: int, episode: Episode) -> np.ndarray:
    values = _numbered(sensor, episode.readings[:, k])
    if sensor.count is not None:
        return _held(values).clip(max=(len(values) - 1, np.inf))
    points = np.stack([np.arange(len(values)), values], 1)
    if sensor.wrap is None:
        return points
    return np.insert(points, np.flatnonzero(np.abs(np.diff(values)) > sensor.period / 2) + 1, np.nan, 0)


def _command(actuator: Actuator, k: int, episode: Episode) -> np.ndarray:
    return _held(_numbered(actuator, episode.commands[:, k]))


def _held(values: np.ndarray) -> np.ndarray:
    """The corners of a staircase on which each value lasts for its step."""
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    edges = np.stack([firsts, np.append(firsts[1:], len(values))], 1)
    return np.stack([edges.ravel(), values[firsts].repeat(2)], 1)


def _labels(port: Sensor | Actuator) -> Sequence[str]:
    return port.labels if 1 < len(port.labels) <= _MOST_LABELS else ()


def _numbered(port: Sensor | Actuator, values: np.ndarray) -> np.ndarray:
    """Where the axis has labels, the index of each value."""
    if not _labels(port) or not port.values:
        return values
    return np.abs(values[:, None] - np.array(port.values)).argmin(1).astype(float)
