"""The part of a table that the report's script can browse, as JSON data of bounded size."""

from base64 import b64encode
from collections.abc import Mapping
from math import inf, prod
from typing import Any

import numpy as np
import torch

from mempi_torch.policy.captions import Axis, captions_of, column_axes, entry_axes, split_axes
from mempi_torch.policy.slices import Slices
from mempi_torch.policy.table import Policy
from mempi_torch.training.report.chart import round_ticks
from mempi_torch.training.report.colours import entry_colours

_MAX_CELLS = 500_000
_MAX_AXIS = 512
_STOPS = 161  # of each sensor of a learned table
_FEWEST_STAGES = 8
_MAX_MERGED = 24  # values, and characters in a caption, that a side of the map has room for


def table_view(policy: Policy) -> dict[str, Any]:
    """Axis 0 is the stage. `entries` and `seen` are row-major over the values that each axis keeps."""
    axes = [Axis("stage", len(policy.table), str), *_merged(column_axes(policy.interface))]
    sizes = _thinned([axis.size for axis in axes])
    kept = [np.linspace(0, a.size - 1, size).round().astype(int) for a, size in zip(axes, sizes, strict=True)]
    flat = np.zeros(1, np.int64)
    for axis, values in zip(axes[1:], kept[1:], strict=True):
        flat = np.add.outer(flat * axis.size, values).ravel()
    rows, columns = torch.from_numpy(kept[0])[:, None], torch.from_numpy(flat)
    entries = policy.table[rows, columns].cpu().numpy()
    seen = None if policy.seen is None else policy.seen[rows % len(policy.seen), columns].cpu().numpy()
    across, up = (1, 2) if len(axes) > 2 else (0, 1)
    return {
        "axes": [
            {"title": axis.title, "size": axis.size, "captions": list(map(axis.caption, values.tolist()))}
            for axis, values in zip(axes, kept, strict=True)
        ],
        "outputs": _outputs(policy),
        "entries": b64encode(entries.astype("<u2").tobytes()).decode(),
        "seen": None if seen is None else b64encode(np.packbits(seen).tobytes()).decode(),
        "across": across,
        "up": up,
        "position": _first_slice(sizes, seen, (across, up)),
    }


def tree_view(policy: Policy, importance: Mapping[str, float]) -> dict[str, Any]:
    """An axis for each sensor, with its features at each stop, so that the script only walks the trees.

    The map starts with the two most important sensors.
    """
    slices, sensors = Slices(policy, _STOPS), policy.interface.sensors
    shown = slices.leading()
    if importance and not policy.interface.filters:
        shown = sorted(sorted(range(len(sensors)), key=lambda k: -importance.get(sensors[k].name, -inf))[:2])
    axes = [
        {
            "title": axis.title,
            "size": axis.size,
            "captions": list(map(axis.caption, range(axis.size))),
            "features": _float32(features),
            "ticks": span and _round_places(*span),
        }
        for axis, _, features, span in slices.stops
    ]
    position, tree = [stops.median for stops in slices.stops], slices.tree
    if len(axes) == 1:  # a map needs a second axis
        axes.append({"title": "", "size": 1, "captions": [""], "features": ""})
        shown, position = [0, 1], [*position, 0]
    return {
        "axes": axes,
        "outputs": _outputs(policy),
        "entries": slices.entries.tolist(),
        "splits": _float32(torch.column_stack([tree.weights, tree.thresholds])),
        "children": tree.children.tolist(),
        "roots": tree.roots.tolist(),
        "across": shown[0],
        "up": shown[1],
        "position": position,
    }


def _round_places(low: float, high: float) -> list[tuple[float, str]]:
    """The round numbers along an axis, each with its place. That of stop k is k + 0.5."""
    ticks = (tick for tick in round_ticks(np.array([low, high]), 9).tolist() if low <= tick <= high)
    return [((tick - low) / (high - low) * (_STOPS - 1) + 0.5, f"{tick:,.10g}") for tick in ticks]


def _float32(numbers: torch.Tensor) -> str:
    return b64encode(numbers.numpy().astype("<f4").tobytes()).decode()


def _outputs(policy: Policy) -> list[dict[str, Any]]:
    outputs = zip(entry_axes(policy.interface), entry_colours(policy.interface), strict=True)
    return [
        {"title": a.title, "captions": list(map(a.caption, range(a.size))), "colours": rgb.tobytes().hex()}
        for a, rgb in outputs
    ]


def _merged(axes: list[Axis]) -> list[Axis]:
    """Many small axes, such as a row of binary sensors, as two. One map then shows them all."""
    if len(axes) <= 2:
        return axes
    sides = [_joined(group) for group in split_axes(axes)]
    fits = all(
        side.size <= _MAX_MERGED and all(len(side.caption(k)) <= _MAX_MERGED for k in range(side.size))
        for side in sides
    )
    return sides if fits else axes


def _joined(axes: list[Axis]) -> Axis:
    title, size = ", ".join(axis.title for axis in axes), prod(axis.size for axis in axes)
    return Axis(title, size, lambda index: ", ".join(captions_of(index, axes)))


def _thinned(sizes: list[int]) -> list[int]:
    """How many values of each axis to keep. Stages go first, since neighbouring ones act much alike."""
    stages, *kept = (min(size, _MAX_AXIS) for size in sizes)
    stages = min(stages, max(_MAX_CELLS // prod(kept), _FEWEST_STAGES))
    while stages * prod(kept) > _MAX_CELLS:
        longest = max(reversed(range(len(kept))), key=kept.__getitem__)
        kept[longest] = (kept[longest] + 1) // 2
    return [stages, *kept]


def _first_slice(sizes: list[int], seen: np.ndarray | None, shown: tuple[int, int]) -> list[int]:
    """Where the sliders start: the first stage and the middle bins, unless training saw more elsewhere."""
    middle = [0 if k == 0 or k in shown else size // 2 for k, size in enumerate(sizes)]
    if seen is None:
        return middle
    counts = seen.reshape(sizes).sum(axis=shown, keepdims=True)
    if counts[tuple(middle)] == counts.max():
        return middle
    return [int(index) for index in np.unravel_index(counts.argmax(), counts.shape)]
