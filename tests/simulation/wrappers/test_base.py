import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mempi_torch import Actuator, Randomized, Sensor, Shape, Simulator, Step
from mempi_torch.simulation.wrappers.base import Wrapper, restarts_singly, unwrapped
from mempi_torch.simulation.wrappers.switch_costs import SwitchCosts


class Unusual(Simulator):
    """It leaves nothing at its default, and each method gives a number of its own."""

    sensors, actuators = (Sensor.learned("x"),), (Actuator("u", [0, 1]),)
    horizon, discount, time_step, max_batch, mass = 7, 0.5, 0.25, 9, 1.0
    time_invariant, time_invariant_rewards, runs_past_horizon, keeps_state = False, True, False, True

    def reset(self, episodes, generator):
        return Step(*torch.full((2, episodes, 1), 1.0))

    def exploring_starts(self, episodes, generator):
        return Step(*torch.full((2, episodes, 1), 2.0))

    def restart(self, over, generator):
        return Step(*torch.full((2, len(over), 1), 3.0))

    def step(self, state, commands, stage, generator):
        return Step(state + 10, state + self.mass, state[:, 0])

    def terminal_value(self, state):
        return -state.sum(1)

    def draw(self, states):
        return [[Shape([(x, 0)], 1)] for (x,) in states.tolist()]


@pytest.mark.parametrize(
    "wrap", [Wrapper, lambda s: SwitchCosts(Randomized(s, delay=[1, 2]), 1.0)], ids=["base", "nested"]
)
def test_a_wrapper_forwards_all_that_it_does_not_change(wrap):
    plain, generator = Unusual(), torch.Generator()
    wrapped = wrap(plain)
    assert all(
        getattr(wrapped, name) == getattr(plain, name) for name in vars(Unusual) if name in vars(wrapped)
    )
    assert (wrapped.time_step, restarts_singly(wrapped), unwrapped(wrapped)) == (0.25, True, plain)
    starts = [wrapped.reset(2, generator), wrapped.exploring_starts(2, generator)]
    starts.append(wrapped.restart(torch.ones(2).bool(), generator))
    assert [float(start.readings[0]) for start in starts] == [1, 2, 3]
    wrapped.set_parameters({"mass": torch.tensor(5.0)})
    step = wrapped.step(starts[1].state, torch.ones(2, 1), 0, generator)
    assert (step.readings.tolist(), wrapped.terminal_value(step.state).tolist()) == ([[7], [7]], [-12, -12])
    assert wrapped.draw(step.state)[0][0].points == [(12, 0)]


@given(
    st.sampled_from([torch.float32, torch.float64, torch.int64, torch.uint8]),
    st.floats(width=32, allow_nan=False),
)
def test_any_state_holds_what_a_wrapper_remembers_exactly(dtype, number):
    wrapper, own, kept = (
        Wrapper(Unusual(), 1, 1),
        torch.tensor([[200]], dtype=dtype),
        torch.tensor([[number]]),
    )
    state = wrapper.packed(own, [torch.tensor([[300]])], [kept])
    assert state[0, :2].tolist() == [300, 200] and torch.equal(wrapper.remembered(state), kept)
