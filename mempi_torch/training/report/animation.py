"""An episode as a small GIF."""

from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mempi_torch.runtime.atomic import replacing
from mempi_torch.simulation.contract import Shape
from mempi_torch.training.report.scene import Scene, Stroke, build_scene

_PIXELS = 320
_MAX_FRAMES = 200
_OVERSAMPLING = 2  # Pillow draws without anti-aliasing
_TINTS = 4  # of each colour, for the smoothed edges
_LONGEST_FRAME = 65535  # hundredths of a second, in a GIF's 16 bits


def write_gif(path: str | Path, frames: Sequence[Sequence[Shape]], seconds_per_frame: float = 0.05) -> None:
    """A looping GIF of at most 320 pixels a side. A long episode skips frames and keeps its speed."""
    scene = build_scene(frames, seconds_per_frame, _PIXELS * _OVERSAMPLING, _MAX_FRAMES)
    shared = takewhile(lambda layer: len(set(layer)) == 1, zip(*scene.frames, strict=False))
    backdrop = [layer[0] for layer in shared]
    background = _painted(Image.new("RGB", scene.size, "white"), [scene.strokes[k] for k in backdrop])
    palette = _palette(scene)
    images = [
        _painted(background.copy(), [scene.strokes[k] for k in frame[len(backdrop) :]])
        .reduce(_OVERSAMPLING)
        .quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in scene.frames
    ]
    # A GIF counts in hundredths of a second. Rounding the clock, and not each frame, avoids drift.
    clock = (np.arange(len(images) + 1) * scene.seconds_per_frame * 100).round()
    durations = (np.diff(clock).clip(max=_LONGEST_FRAME // len(images)) * 10).astype(int).tolist()
    with replacing(Path(path)) as stream:
        images[0].save(
            stream,
            "GIF",
            save_all=True,
            append_images=images[1:],
            duration=durations if len(images) > 1 else durations[0],
            loop=0,
        )


def _painted(image: Image.Image, strokes: list[Stroke]) -> Image.Image:
    draw = ImageDraw.Draw(image)
    for points, width, colour in strokes:
        if len(points) > 1:
            draw.line(points.ravel().tolist(), colour, round(width))
        radius = (width - 1) / 2  # an ellipse includes both of its bounds
        for x, y in points.tolist():
            draw.ellipse((x - radius, y - radius, x + radius, y + radius), colour)
    return image


def _palette(scene: Scene) -> Image.Image:
    """One palette for all frames, so that nothing flickers and each frame stores only what moved."""
    colours = np.array(sorted({(255, 255, 255), *(stroke.colour for stroke in scene.strokes)}))
    tints = np.concatenate([255 + (colours - 255) * (k / _TINTS) for k in range(1, _TINTS + 1)])
    return Image.fromarray(tints.round().astype(np.uint8)[None]).quantize(256)
