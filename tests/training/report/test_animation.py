from math import cos, nan, sin

import numpy as np
import pytest

from mempi_torch.runtime.errors import MempiError
from mempi_torch.simulation.contract import Shape
from mempi_torch.training.report.animation import animation_data

FLOOR = Shape([(0, 0), (4, 0)], 0.2, "black")


def test_a_dot_moves_in_a_fixed_view_with_y_up_and_scenery_is_stored_once():
    data = animation_data([[FLOOR, Shape([point], 0.4, "red")] for point in [(0, 1), (4, 2)]], 0.05)
    _, (first, width, colour), (second, *_) = data["strokes"]
    scale = 480 * 0.92 / 4.4
    assert np.subtract(second, first) == pytest.approx([4 * scale, -scale], abs=0.1)
    assert (width, colour) == (round(0.4 * scale, 1), "#ff0000")
    assert (data["frames"], data["size"][0]) == ([[0, 1], [0, 2]], 480)


def test_a_fast_episode_skips_frames_and_keeps_its_speed():
    data = animation_data([[Shape([(0, 0), (sin(t / 30), cos(t / 30))], 0.1)] for t in range(600)], 0.004)
    assert (len(data["frames"]), data["seconds_per_frame"]) == (120, pytest.approx(0.02))


@pytest.mark.parametrize(
    ("frame", "drawn"),
    [([], []), ([Shape([], 1)], []), ([Shape([(1, 1)], 0)], [0]), ([Shape([(nan, 0), (0, 0)], 1)], [0])],
)
def test_a_frame_may_be_empty_or_hold_a_lost_point(frame, drawn):
    data = animation_data([frame], 0.05)
    assert (data["frames"], data["size"]) == ([drawn], [480, 480])
    assert [points for points, *_ in data["strokes"]] == [[240, 240]] * len(drawn)


def test_a_growing_trail_costs_frames_and_not_unbounded_space():
    trail = [(k, k % 7) for k in range(2000)]
    data = animation_data([[Shape(trail[: k + 1], 1)] for k in range(2000)], 0.05)
    assert sum(len(points) // 2 for points, *_ in data["strokes"]) <= 200_000
    assert len(data["frames"]) * data["seconds_per_frame"] == pytest.approx(100)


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
def test_a_bad_drawing_names_its_cause(frames, seconds, message):
    with pytest.raises(MempiError, match=message):
        animation_data(frames, seconds)
