"""A simulator's drawings of an episode, checked, thinned and fitted to a picture."""

from collections.abc import Sequence
from math import ceil, isfinite
from typing import Any, NamedTuple

import numpy as np
from PIL import ImageColor

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.contract import Shape

_PIXELS = 480  # of the longer side
_MAX_FRAMES = 400
_MAX_SHAPES = 60_000  # over all frames
_MAX_POINTS = 200_000  # over all different shapes
_SHORTEST_FRAME = 0.02  # seconds; a screen shows no more
_BORDER = 0.04  # of the longer side


class Stroke(NamedTuple):
    """A shape that has been checked. points: [N, 2]."""

    points: np.ndarray
    width: float
    colour: str


def animation_data(frames: Sequence[Sequence[Shape]], seconds_per_frame: float) -> dict[str, Any]:
    """All frames in one view, as JSON data for the report's script. Skipping frames keeps the speed.

    `strokes` holds each different shape once, and `frames` indices into it. Frame k is step k * `stride`.
    """
    require(len(frames) > 0, "an animation needs at least one frame")
    require(
        isfinite(seconds_per_frame) and seconds_per_frame > 0,
        f"seconds_per_frame must be above 0, not {seconds_per_frame}",
    )
    shapes = sum(map(len, frames))
    stride = ceil(max(len(frames) / _MAX_FRAMES, shapes / _MAX_SHAPES, _SHORTEST_FRAME / seconds_per_frame))
    while (distinct := _distinct(frames, stride)) is None:
        stride *= 2
    strokes, size = _fitted(distinct[0])
    timing = {"stride": stride, "seconds_per_frame": seconds_per_frame * stride}
    return {"strokes": strokes, "frames": distinct[1], "size": size, **timing}


def _distinct(frames: Sequence[Sequence[Shape]], stride: int) -> tuple[list[Stroke], list[list[int]]] | None:
    """The different shapes of every `stride`th frame, and the frames as indices; None if too many."""
    strokes: list[Stroke] = []
    numbers: dict[object, int] = {}
    indices, points = [], 0
    for step in range(0, len(frames), stride):
        frame = []
        for shape in frames[step]:
            try:
                key = (tuple(map(tuple, shape.points)), shape.width, shape.colour)
                if key not in numbers:
                    numbers[key] = len(strokes)
                    strokes.append(_stroke(shape))
                    points += len(shape.points)
            except (AttributeError, TypeError, ValueError) as error:
                raise MempiError(
                    f"frame {step}: draw must give Shape([(x, y), ...], width, colour): {error}"
                ) from error
            frame.append(numbers[key])
        if points > _MAX_POINTS and step > 0:
            return None
        indices.append([number for number in frame if len(strokes[number].points)])
    return strokes, indices


def _stroke(shape: Shape) -> Stroke:
    points, width = np.array(shape.points, float).reshape(len(shape.points), 2), float(shape.width)
    if not (isfinite(width) and width >= 0):
        raise ValueError(f"the width is {width}")
    colour = bytes(ImageColor.getrgb(shape.colour)[:3]).hex()
    # An episode that blew up is still worth watching up to that moment.
    return Stroke(points[np.isfinite(points).all(axis=1)], width, f"#{colour}")


def _fitted(strokes: list[Stroke]) -> tuple[list[Any], list[int]]:
    """Each stroke as (flat points, width, colour), in pixels with y down; and the size of the view."""
    counts = [len(stroke.points) for stroke in strokes]
    if not any(counts):
        return [], [_PIXELS, _PIXELS]
    points = np.concatenate([stroke.points for stroke in strokes])
    radii = np.repeat([stroke.width / 2 for stroke in strokes], counts)[:, None]
    low, high = (points - radii).min(axis=0), (points + radii).max(axis=0)
    extent = high - low if (high > low).any() else np.ones(2)
    scale = _PIXELS * (1 - 2 * _BORDER) / float(extent.max())
    size = (extent * scale + 2 * _BORDER * _PIXELS).round()
    placed = np.split((points - (low + high) / 2) * (scale, -scale) + size / 2, np.cumsum(counts)[:-1])
    return [
        (own.ravel().round(1).tolist(), round(max(stroke.width * scale, 1.0), 1), stroke.colour)
        for own, stroke in zip(placed, strokes, strict=True)
    ], size.astype(int).tolist()
