"""The pieces of the fit, each against a hand formula or brute force."""

from math import pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from mempi_torch import Actuator, Sensor, Simulator, Step
from mempi_torch.sysid.fitting.differences import jacobian, periods_of, perturbed, wrapped
from mempi_torch.sysid.fitting.grey_box import GreyBox
from mempi_torch.sysid.fitting.kalman import Noise, kalman_filter, negative_log_likelihood
from mempi_torch.sysid.fitting.noise_free import NoiseFree
from mempi_torch.sysid.fitting.plant import Plant
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.recording import Recording, Segments, segments_of

CPU = torch.device("cpu")


def doubles(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def recording(readings, commands, lengths):
    stages = torch.cat([torch.arange(length) for length in lengths])
    timing = torch.zeros(2, len(stages))
    sensors = [Sensor.learned("position")]
    return Recording("log", sensors, readings, commands, stages, doubles(0), *timing, stages > 0)


@pytest.mark.parametrize(
    ("draw", "centre"),
    [
        (lambda g: torch.randn(3, generator=g), 0),
        (lambda g: torch.rand(3, generator=g), 0.5),
        (lambda g: torch.normal(torch.full((3,), 2.0), 5.0, generator=g), 2),
        (lambda g: torch.normal(mean=4.0, std=1.0, size=(3,), generator=g), 4),
        (lambda g: torch.empty(3).normal_(7, 2, generator=g), 7),
        (lambda g: torch.empty(3).uniform_(-1, 5, generator=g), 2),
        (lambda g: torch.randint(-2, 3, (3,), generator=g), 0),
        (lambda g: torch.randint(7, (3,), generator=g), 3),
        (lambda g: torch.bernoulli(torch.full((3,), 0.9), generator=g), 1),
    ],
)
def test_a_calm_draw_is_the_centre_of_its_distribution(draw, centre):
    with NoiseFree():
        assert draw(torch.Generator()).tolist() == [centre] * 3
    generator = torch.Generator().manual_seed(0)
    assert torch.stack([draw(generator) for _ in range(201)]).float().median() == pytest.approx(
        centre, abs=0.7
    )


def test_only_the_chosen_roundings_are_left_out():
    x = doubles(2.25)
    with NoiseFree({0, 2, 3}):
        assert [x.floor(), torch.round(x), x.clone().ceil_(), x // 2] == [1.75, 2, 2.75, 0.625]


@given(st.floats(-20, 20))
@settings(max_examples=30)
def test_a_slope_is_not_fooled_by_a_wrap(angle):
    for centre in (angle, pi / 2 - 1e-4):
        steps = doubles(1e-3)
        angles = wrapped(2 * perturbed(doubles(centre), steps), doubles(2 * pi))
        assert angles.abs().max() <= pi
        assert jacobian(angles, steps).item() == pytest.approx(2)


def test_an_angle_is_known_by_its_leaps():
    ramp = torch.linspace(0, 30, 500, dtype=torch.float64)
    noise = torch.rand(500, generator=torch.Generator().manual_seed(0)) * 2 * pi
    columns = torch.stack([ramp % (2 * pi), ramp.rad2deg() % 360 - 180, pi * ramp.sin(), ramp, noise], 1)
    assert periods_of(columns[:-1], columns[1:]).tolist() == [2 * pi, 360, 0, 0, 0]


@given(st.floats(-100, 100), st.floats(0.01, 100), st.floats(0, 1))
@settings(max_examples=30)
def test_a_place_in_a_range_maps_to_a_value_and_back(low, width, place):
    ranges = Ranges({"x": [low, low + width]})
    assert ranges.values(doubles(0, 1)[:, None])[:, 0].tolist() == pytest.approx([low, low + width], abs=1e-9)
    assert ranges.places(ranges.values(doubles(place))).item() == pytest.approx(place, abs=1e-6)


@given(st.lists(st.integers(1, 90), max_size=8), st.integers(0, 4), st.integers(2, 5))
@settings(max_examples=40)
def test_segments_score_no_row_twice_and_cross_no_gap(others, lead, settling):
    lengths = [*others, 100]
    log = recording(torch.zeros(sum(lengths), 1), torch.zeros(sum(lengths), 1), lengths)
    segments = segments_of(log, lead, settling)
    scored = (segments.rows + 1)[:, settling:][segments.live[:, settling:]].tolist()
    possible = (log.stages > lead + settling).nonzero()[:, 0].tolist()
    assert len(set(scored)) == len(scored) >= len(possible) - len(lengths)
    assert set(scored) <= set(possible)
    assert (log.stages[segments.first + segments.steps] - log.stages[segments.first] == segments.steps).all()


class Linear(Simulator):
    horizon, sensors, actuators = 20, (Sensor.learned("position"),), (Actuator("push", [-1, 1]),)
    A, B = np.array([[1.02, 0.1], [0.05, 0.9]]), np.array([[0.0], [0.2]])

    def reset(self, episodes, generator):
        state = torch.randn(episodes, 2, generator=generator)
        return Step(state, state[:, :1])

    def step(self, state, commands, stage, generator):
        state = state @ state.new_tensor(self.A).T + commands.to(state) @ state.new_tensor(self.B).T
        return Step(state, state[:, :1], state[:, 0])


def test_the_likelihood_is_that_of_one_large_gaussian():
    """It is asked for with other noise than the filter ran with, and given the settling steps."""
    random, steps, drift, sensor = np.random.default_rng(0), 12, np.array([0.05, 0.2]), 0.3
    readings, commands = random.normal(0, 0.3, (steps + 1, 1)), random.choice([-1.0, 1.0], (steps + 1, 1))
    log = recording(torch.tensor(readings), torch.tensor(commands), [steps + 1])
    model = GreyBox(Plant(Linear(), lambda _: Linear(), {}, Ranges({}), log, CPU, 0), log)
    segments, start = Segments(torch.tensor([0]), torch.tensor([steps])), np.array([0.1, -0.2])
    track = kalman_filter(
        model, model.nominal, segments, torch.tensor(start)[None], Noise(doubles(1, 1), doubles(2))
    )

    mean, effects, means, rows = start, np.zeros((2, 2 * steps + 2)), [], []
    effects[:, -2:] = np.diag(model.scales)
    for step in range(steps):
        effects[:, 2 * step : 2 * step + 2] = np.diag(drift)
        mean, effects = Linear.A @ mean + Linear.B @ commands[step], Linear.A @ effects
        means.append(mean[0])
        rows.append(effects[0].copy())
    covariance = np.array(rows) @ np.array(rows).T + sensor**2 * np.eye(steps)
    whole, opening = (
        multivariate_normal(means[:n], covariance[:n, :n]).logpdf(readings[1 : n + 1, 0])
        for n in (steps, model.settling)
    )
    expected = opening - whole - (steps - model.settling) * np.log(2 * pi) / 2
    assert negative_log_likelihood(
        model, track, Noise(torch.tensor(drift), doubles(sensor))
    ).item() == pytest.approx(expected, abs=1e-3)


def test_a_parameter_that_cannot_be_a_tensor_gets_a_simulator_for_each_value():
    class Leaking(Linear):
        def __init__(self, leak=0.5):
            self.leak = leak

        def step(self, state, commands, stage, generator):
            level = self.leak * state[:, :1]  # with a leak of [B], this is [B, B]
            return Step(torch.cat([level, state[:, 1:]], 1), level, level[:, 0])

    log = recording(
        torch.randn(20, 1, generator=torch.Generator()).double(), torch.ones(20, 1).double(), [20]
    )
    plant = Plant(
        Leaking(), lambda given: Leaking(**given), {"leak": 0.5}, Ranges({"leak": [0, 1]}), log, CPU, 0
    )
    leaks, state = doubles(0.9, 0.1, 0.9, 0.4)[:, None], torch.arange(8.0).double().view(4, 2)
    assert plant.rebuilt == ["leak"]
    torch.testing.assert_close(plant.with_values(leaks)(state, leaks, 0, None)[:, 2:], leaks * state[:, :1])


@pytest.mark.parametrize("place", [0.0, 1e-4, 0.5, 1.0])
def test_the_slope_at_the_end_of_a_range_is_one_sided(place):
    class Pushed(Linear):
        push = 1.0

        def step(self, state, commands, stage, generator):
            return super().step(state + torch.as_tensor(self.push).view(-1, 1), commands, stage, generator)

    log = recording(torch.linspace(-1, 1, 20).double()[:, None], torch.ones(20, 1).double(), [20])
    model = GreyBox(Plant(Pushed(), Pushed, {}, Ranges({"push": [0, 2]}), log, CPU, 0), log)
    one_step = Segments(torch.tensor([0]), torch.tensor([1]))
    errors = model.perturbed_runs(doubles(place, 0.5, 0, 0), 1, one_step, doubles(0.3, 0.1)[None])
    # The error is the reading less the prediction, which gains A's first row for each unit of push.
    assert jacobian(errors, model.epsilon)[0, 0, 0, 0].item() == pytest.approx(-2 * Linear.A[0].sum())


def test_each_segment_is_stepped_at_its_own_stage():
    class Drifting(Linear):
        time_invariant = False

        def step(self, state, commands, stage, generator):
            return Step(state + stage / 8, state[:, :1] + stage / 8, state[:, 0])

    log = recording(torch.linspace(0, 19, 20).double()[:, None], torch.ones(20, 1).double(), [20])
    model = GreyBox(Plant(Drifting(), Drifting, {}, Ranges({}), log, CPU, 0), log)
    segments = Segments(torch.tensor([0, 8]), torch.tensor([2, 2]))
    errors = model.free_run(model.nominal[None], segments, torch.zeros(1, 2, 2).double())
    assert errors[0, :, :, 0].tolist() == [[1 - 0, 2 - 1 / 8], [9 - 8 / 8, 10 - 17 / 8]]
