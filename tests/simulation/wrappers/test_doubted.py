"""The commands and readings of a doubted plant, on simulators that take commands in different ways."""

import pytest
import torch

from mempi_torch import Actuator, Randomized, Sensor, Simulator, Step
from mempi_torch.simulation.checks.ports import ports_of
from mempi_torch.simulation.wrappers.doubted import Doubted, Widths

CPU = torch.device("cpu")


class Motor(Simulator):
    """x moves by `effect` of the command. It keeps the commands that it got."""

    horizon, sensors = 60, (Sensor.learned("x"), Sensor.discrete("side", 2))

    def __init__(self, values, effect=lambda u: u):
        self.actuators, self.effect, self.got = [Actuator("u", values)], effect, []

    def reset(self, episodes, generator):
        return Step(torch.zeros(episodes, 1), torch.zeros(episodes, 2))

    def step(self, state, commands, stage, generator):
        state = state + self.effect(commands)
        self.got.append(commands[:, 0])
        return Step(state, torch.cat([state, state > 0], 1), -state[:, 0].abs())


def within(low, high):
    def effect(u):
        assert ((low <= u) & (u <= high)).all()
        return u

    return effect


def received(motor, commands, wrap=lambda motor: motor):
    """[steps, episodes], what the motor gets while it is sent `commands` in turn; and the last step."""
    doubted, generator = (
        Doubted(wrap(motor), ports_of(wrap(motor), CPU), 1.0),
        torch.Generator().manual_seed(0),
    )
    step, motor.got = doubted.reset(2000, generator), []
    for stage, command in enumerate(commands):
        step = doubted.step(step.state, torch.full((2000, 1), float(command)), stage, generator)
    return torch.stack(motor.got), step


@pytest.mark.parametrize("delay", [0, 5])
@pytest.mark.parametrize(
    ("values", "effect"),
    [
        ([0, 1, 2], lambda u: torch.tensor([-1.0, 0.5, 3])[u.long()]),
        ([-1, 0, 1], lambda u: (u == 1).float() - (u == -1).float()),
        ([0, 1], lambda u: (u > 0.5).float()),
        ([-3, 0, 3], lambda u: torch.tensor([[{-3: -1.0, 0: 0.0, 3: 1.0}[x]] for x in u[:, 0].tolist()])),
    ],
    ids=["indexes", "compares", "on-off", "raises"],
)
def test_a_simulator_that_takes_only_listed_commands_gets_only_those_but_late(values, effect, delay):
    sent = [values[0], values[-1]] * 5
    got = received(Motor(values, effect), sent, lambda motor: Randomized(motor, delay=delay))[0][delay:]
    assert set(got.unique().tolist()) <= set(values)
    assert 0.2 < float((got[-1] != sent[-1 - delay]).float().mean()) < 0.6


def test_gain_offset_and_delay_span_their_ranges_and_a_quarter_of_the_plants_are_as_modelled():
    got = received(Motor([-10, 0, 10]), [10] * 9)[0]
    steady = got[2:].median(0).values / 10  # between pushes
    assert [float(x) for x in steady.quantile(torch.tensor([0.03, 0.97]))] == pytest.approx(
        [0.7, 1.45], abs=0.06
    )
    assert float((steady == 1).float().mean()) == pytest.approx(0.25, abs=0.06)
    assert float(got[0].min()) < 0.1 and float(got[2].min()) > 3  # up to 1.15 steps late
    assert Widths(1, 1, 1).ranges()["gain"] == pytest.approx([0.7, 1.45])


def test_a_heater_that_is_off_stays_off_and_never_cools():
    got = received(Motor([0, 0.5, 1]), [0] * 20 + [0.5] * 20)[0]
    assert not got[:20].any() and got.min() == 0 and got[30:].std() > 0.05


def test_a_servo_whose_list_is_far_from_0_is_doubted_about_its_middle():
    got = received(Motor([1000, 1500, 2000]), [1500] * 9 + [2000] * 9)[0]
    assert (got[2:9].median(0).values - 1500).abs().quantile(
        0.95
    ) < 30 and 1000 <= got.min() < got.max() == 2000


def test_a_position_servo_gets_stiffer_or_softer_and_still_goes_where_it_is_sent():
    class Servo(Motor):
        sensors = (Sensor.learned("x", "rad"), Sensor.discrete("side", 2))

        def step(self, state, commands, stage, generator):
            return super().step(state, 0.2 * (commands - state), stage, generator)

    servo = Servo([-3, 0, 3])
    servo.actuators = [Actuator("u", [-3, 0, 3], "rad")]
    got, step = received(servo, [3] * 50)
    # It ends within its offset of 5%, over its gain. A gain about 0 would leave it at 2.1 to 4.35.
    assert (step.state[:, 0] - 3).abs().quantile(0.8) < 0.2 and got[2].std() > 0.05


def test_a_simulator_that_refuses_stronger_commands_gets_none():
    got = received(Motor([-2, 0, 2], within(-2, 2)), [2] * 5 + [-2] * 5)[0]
    assert got.abs().max() == 2 and len(got.unique()) > 100


def test_noise_follows_a_readings_pace_and_spares_a_discrete_one():
    motor = Motor([-100, 100])
    assert ports_of(motor, CPU).paces == pytest.approx([100, 0])
    step = received(motor, [100])[1]
    assert 0.5 < float((step.readings[:, 0] - step.state[:, 0]).std()) < 2
    assert set(step.readings[:, 1].tolist()) == {0, 1}


class Late(Motor):
    """Its commands act four steps late, and its reward has no value beyond `most`."""

    def __init__(self, values, effect, most=99):
        super().__init__(values, effect)
        self.most = most

    def reset(self, episodes, generator):
        return Step(torch.zeros(episodes, 5), torch.zeros(episodes, 2))

    def step(self, state, commands, stage, generator):
        step = super().step(state[:, :1], state[:, 1:2], stage, generator)
        reward = (self.most - commands[:, 0].abs()).sqrt()
        return step._replace(state=torch.cat([step.state, state[:, 2:], commands], 1), reward=reward)


@pytest.mark.parametrize(
    ("motor", "high"),
    [
        (Late([-1, 0, 1], within(-1, 1)), 1),
        (Late([-1, 0, 1], abs, most=1), 1),
        (Motor([0, 8, 10, 12], lambda u: (u - 9.8).relu()), 60),
    ],
    ids=["refuses late", "NaN in the reward", "idle across its widest gap"],
)
def test_the_trial_sees_what_shows_late_or_elsewhere(motor, high):
    (drive,) = ports_of(motor, CPU).drives
    assert (drive.is_smooth, drive.high) == (True, high)


def test_an_unlisted_safe_command_is_not_given_to_a_simulator_that_compares():
    motor = Motor([0, 1], lambda u: (u == 1).float())
    motor.actuators = [Actuator("u", [0, 1], safe=0.4)]
    assert received(motor, [1, 1])[0].unique().tolist() == [0, 1]
