from math import cos, nan, sin

import numpy as np
import pytest
from PIL import Image, ImageSequence

from mempi_torch.runtime.errors import MempiError
from mempi_torch.simulation.contract import Shape
from mempi_torch.training.report.animation import write_gif
from mempi_torch.training.report.scene import build_scene

FLOOR = Shape([(0, 0), (4, 0)], 0.2, "black")


def decoded(path):
    """Each frame's pixels, and the length of the whole in milliseconds."""
    with Image.open(path) as gif:
        frames = [(np.array(f.convert("RGB")), f.info["duration"]) for f in ImageSequence.Iterator(gif)]
    return [pixels for pixels, _ in frames], sum(duration for _, duration in frames)


def centre(pixels, colour):
    rows, columns = np.nonzero((pixels == colour).all(axis=2))
    return columns.mean(), rows.mean()


def test_a_dot_moves_in_a_fixed_view_with_y_up(tmp_path):
    write_gif(tmp_path / "a.gif", [[FLOOR, Shape([point], 0.4, "#ff0000")] for point in [(0, 1), (4, 2)]])
    (first, second), milliseconds = decoded(tmp_path / "a.gif")
    scale = 320 * 0.92 / 4.4
    moved = np.subtract(centre(second, (255, 0, 0)), centre(first, (255, 0, 0)))
    assert moved == pytest.approx([4 * scale, -scale], abs=1)
    assert centre(first, (0, 0, 0)) == centre(second, (0, 0, 0))
    assert (first.shape[1], milliseconds) == (320, 100)


def test_a_long_episode_keeps_its_speed_in_a_small_file(tmp_path):
    frames = [[Shape([(0, 0), (sin(t / 30), cos(t / 30))], 0.1, "#c44")] for t in range(600)]
    write_gif(tmp_path / "a.gif", frames, seconds_per_frame=0.004)
    pictures, milliseconds = decoded(tmp_path / "a.gif")
    assert (len(pictures), milliseconds) == (120, 2400)
    assert (tmp_path / "a.gif").stat().st_size < 150_000


@pytest.mark.parametrize("frame", [[], [Shape([], 1)], [Shape([(1, 1)], 0)], [Shape([(nan, 0), (0, 0)], 1)]])
def test_a_frame_may_be_empty_or_hold_a_lost_point(tmp_path, frame):
    write_gif(tmp_path / "a.gif", [frame])
    assert decoded(tmp_path / "a.gif")[0][0].shape == (320, 320, 3)


def test_scenery_is_stored_once():
    scene = build_scene([[FLOOR, Shape([(x, 1)], 0.1)] for x in range(3)], 0.05, 100, 10)
    assert scene.frames == [[0, 1], [0, 2], [0, 3]]


def test_a_growing_trail_costs_frames_and_not_unbounded_space():
    trail = [(k, k % 7) for k in range(2000)]
    scene = build_scene([[Shape(trail[: k + 1], 1)] for k in range(2000)], 0.05, 100, 400)
    assert sum(len(stroke.points) for stroke in scene.strokes) <= 200_000
    assert len(scene.frames) * scene.seconds_per_frame == pytest.approx(100)


@pytest.mark.parametrize(
    ("frames", "seconds", "message"),
    [
        ([], 0.05, "at least one frame"),
        ([[FLOOR]], 0, "seconds_per_frame must be above 0"),
        ([[FLOOR], [Shape([(0, 0)], 1, '"><script>')]], 0.05, "frame 1: .* unknown color"),
        ([[Shape([(0, 0, 0)], 1)]], 0.05, "frame 0: draw must give Shape"),
        ([[Shape([(0, 0)], -1)]], 0.05, "the width is -1"),
        ([["circle"]], 0.05, "draw must give Shape"),
    ],
)
def test_a_bad_drawing_names_its_cause(tmp_path, frames, seconds, message):
    with pytest.raises(MempiError, match=message):
        write_gif(tmp_path / "a.gif", frames, seconds)
    assert not list(tmp_path.iterdir())
