"""Hypothesis strategies for the sweep's properties."""

from itertools import groupby

from hypothesis import strategies as st


@st.composite
def schedules(draw, horizon):
    """A named schedule, or any list that covers every stage and never repeats one in a row."""
    if draw(st.integers(0, 3)) == 0:
        return draw(st.sampled_from(["forward_backward", "forward", "backward"]))
    extra = draw(st.lists(st.integers(0, horizon - 1), max_size=2 * horizon))
    period = [stage for stage, _ in groupby(draw(st.permutations([*range(horizon), *extra])))]
    return period[:-1] if len(period) > 1 and period[0] == period[-1] else period
