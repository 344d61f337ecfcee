import pytest

from mempi_torch import Randomized
from simulators.pendulum import Pendulum


def test_a_parameter_that_step_never_reads_is_found():
    pendulum = Pendulum()
    pendulum.paint = 1.0
    ranges = {"mass": [0.9, 1.1], "paint": [1, 2], "g": 9.0}
    assert Randomized(pendulum, ranges).idle_parameters() == ["paint"]


@pytest.mark.filterwarnings("error:randomize")
@pytest.mark.parametrize(
    "words",
    ["randomize=pendulum", "env=line_follower randomize=line_follower", "experiment=cartpole_to_mujoco"],
)
def test_the_shipped_ranges_draw_no_warning(mempi, words):
    assert mempi("train", *words.split(), "iterations=1", "episodes=10", "horizon=3").returncode == 0


def test_training_warns_of_an_idle_parameter(mempi):
    words = ("env=cartpole", "randomize.parameters={max_position: [50, 60]}", "iterations=1", "horizon=3")
    with pytest.warns(UserWarning, match="max_position changed nothing"):
        mempi("train", *words, "device=cpu")
