"""The colour of each command, the same in TensorBoard and in the report."""

import numpy as np

from mempi_torch.policy.declarations.interface import Interface

# Okabe and Ito's set, and a blue-to-red ramp: both stay distinct with the common kinds of colour blindness.
_CATEGORIES = np.array(
    [
        (0, 114, 178),
        (230, 159, 0),
        (0, 158, 115),
        (204, 121, 167),
        (86, 180, 233),
        (213, 94, 0),
        (240, 228, 66),
        (70, 70, 70),
    ],
    np.uint8,
)
_RAMP = np.array([(33, 82, 160), (110, 175, 215), (240, 232, 200), (240, 150, 90), (178, 24, 43)])


def category_colours(count: int) -> np.ndarray:
    """[count, 3] uint8, for choices that have no order."""
    return _CATEGORIES[:count] if count <= len(_CATEGORIES) else _ramp(np.arange(count))


def entry_colours(interface: Interface) -> list[np.ndarray]:
    """For each of `entry_axes(interface)`, [size, 3] uint8. Numbers run from blue, the lowest, to red."""
    colours = [
        category_colours(len(a.values)) if a.labels else _ramp(np.argsort(np.argsort(a.values)))
        for a in interface.actuators
    ]
    if interface.memory_choices > 1:
        colours.append(category_colours(interface.memory_choices))
    return colours


def _ramp(ranks: np.ndarray) -> np.ndarray:
    stops = np.linspace(0, max(len(ranks) - 1, 1), len(_RAMP))
    return np.stack([np.interp(ranks, stops, channel) for channel in _RAMP.T], axis=1).astype(np.uint8)
