"""The numbers that learned splits weigh, from the sensors' signals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.declarations.binning import Grid, wrapped
from mempi_torch.policy.declarations.sensors import Sensor

_MOST_INDICATORS = 16  # a discrete sensor with more readings is given as their index


class Feature(NamedTuple):
    """One number worked out from `sensors[sensor]`. Each operation is rounded to float32.

    | kind     | of                          | is                                                      |
    | `value`  | a learned sensor            | the signal; a change in an angle goes the short way     |
    | `sine`   | a learned angle             | u * (1 - |u|), with u from `half_turns`                 |
    | `cosine` | a learned angle             | v * (1 - |v|), with v = 0.5 - |u|                       |
    | `bin`    | a declared or discrete one  | the index of its bin                                    |
    | `is`     | a discrete one of 3 to 16   | 1 in bin `which`, else 0                                |

    The two parabolic arcs stay within 6% of a quarter of the sine and cosine, and need no libm.
    """

    kind: str
    sensor: int
    which: int = 0


def features_of(sensors: Sequence[Sensor]) -> list[Feature]:
    features = []
    for k, sensor in enumerate(sensors):
        if sensor.is_learned and sensor.wrap is not None and sensor.change_of is None:
            features += [Feature("sine", k), Feature("cosine", k)]
        elif sensor.is_learned:
            features.append(Feature("value", k))
        elif sensor.count is not None and 2 < sensor.count <= _MOST_INDICATORS:
            features += [Feature("is", k, which) for which in range(sensor.count)]
        elif sensor.bins > 1:
            features.append(Feature("bin", k))
    return features


def half_turns(sensor: Sensor) -> tuple[float, float]:
    """(middle, scale) in float32, so that u = (wrapped reading - middle) * scale runs from -1 to 1."""
    assert sensor.wrap is not None
    return float(np.float32(sum(sensor.wrap) / 2)), float(np.float32(2 / sensor.period))


class Features:
    """Works out `features_of(sensors)` for a batch."""

    def __init__(self, sensors: Sequence[Sensor], device: torch.device) -> None:
        self.sensors, self.listed = sensors, features_of(sensors)
        self._grids = {
            f.sensor: Grid([sensors[f.sensor]], device) for f in self.listed if f.kind in ("bin", "is")
        }

    def __call__(self, signals: Sequence[Tensor]) -> Tensor:
        """signals: one [B] tensor for each sensor. Returns [B, features] float32."""
        bins = {k: grid.index([signals[k]]) for k, grid in self._grids.items()}
        columns = []
        for kind, k, which in self.listed:
            if kind == "value":
                columns.append(wrapped(self.sensors[k], signals[k].float()))
            elif kind == "sine":  # its cosine is always the next feature
                middle, scale = half_turns(self.sensors[k])
                u = (wrapped(self.sensors[k], signals[k].float()) - middle).mul_(scale)
                columns += [arc * (1 - arc.abs()) for arc in (u, 0.5 - u.abs())]
            elif kind != "cosine":
                columns.append((bins[k] if kind == "bin" else bins[k] == which).float())
        return torch.stack(columns).T
