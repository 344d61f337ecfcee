"""A simulator's drawings of an episode, checked, thinned and fitted to a picture."""

from collections.abc import Sequence
from math import ceil, isfinite
from typing import NamedTuple

import numpy as np
from PIL import ImageColor

from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.contract import Shape

_MAX_SHAPES = 60_000  # over all frames
_MAX_POINTS = 200_000  # over all different shapes
_SHORTEST_FRAME = 0.02  # seconds; browsers slow down a GIF that asks for less
_BORDER = 0.04  # of the longer side


class Stroke(NamedTuple):
    """A shape in pixels. points: [N, 2], with y down."""

    points: np.ndarray
    width: float
    colour: tuple[int, ...]


class Scene(NamedTuple):
    """frames: indices into `strokes`, which holds each different shape once. Frame k is step k * stride."""

    strokes: list[Stroke]
    frames: list[list[int]]
    size: tuple[int, int]
    stride: int
    seconds_per_frame: float


def build_scene(
    frames: Sequence[Sequence[Shape]], seconds_per_frame: float, pixels: int, max_frames: int
) -> Scene:
    """Fit every frame into one view whose longer side has `pixels`. Skipping frames keeps the speed."""
    require(len(frames) > 0, "an animation needs at least one frame")
    require(
        isfinite(seconds_per_frame) and seconds_per_frame > 0,
        f"seconds_per_frame must be above 0, not {seconds_per_frame}",
    )
    stride = ceil(
        max(
            len(frames) / max_frames, sum(map(len, frames)) / _MAX_SHAPES, _SHORTEST_FRAME / seconds_per_frame
        )
    )
    strokes, indices = _distinct(frames, stride)
    while indices is None:
        stride *= 2
        strokes, indices = _distinct(frames, stride)
    strokes, size = _fitted(strokes, pixels)
    return Scene(strokes, indices, size, stride, seconds_per_frame * stride)


def _distinct(frames: Sequence[Sequence[Shape]], stride: int) -> tuple[list[Stroke], list[list[int]] | None]:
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
            return strokes, None
        indices.append([number for number in frame if len(strokes[number].points)])
    return strokes, indices


def _stroke(shape: Shape) -> Stroke:
    points, width = np.array(shape.points, float).reshape(len(shape.points), 2), float(shape.width)
    if not (isfinite(width) and width >= 0):
        raise ValueError(f"the width is {width}")
    # An episode that blew up is still worth watching up to that moment.
    return Stroke(points[np.isfinite(points).all(axis=1)], width, ImageColor.getrgb(shape.colour)[:3])


def _fitted(strokes: list[Stroke], pixels: int) -> tuple[list[Stroke], tuple[int, int]]:
    counts = [len(stroke.points) for stroke in strokes]
    if not any(counts):
        return strokes, (pixels, pixels)
    points = np.concatenate([stroke.points for stroke in strokes])
    radii = np.repeat([stroke.width / 2 for stroke in strokes], counts)[:, None]
    low, high = (points - radii).min(axis=0), (points + radii).max(axis=0)
    extent = high - low if (high > low).any() else np.ones(2)
    scale = pixels * (1 - 2 * _BORDER) / float(extent.max())
    size = (extent * scale + 2 * _BORDER * pixels).round()
    placed = np.split((points - (low + high) / 2) * (scale, -scale) + size / 2, np.cumsum(counts)[:-1])
    fitted = [Stroke(p, max(s.width * scale, 1.0), s.colour) for p, s in zip(placed, strokes, strict=True)]
    return fitted, (int(size[0]), int(size[1]))
