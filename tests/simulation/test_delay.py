import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from mempi_torch.simulation.delay import DelayQueue


@given(st.lists(st.tuples(st.floats(0, 3), st.floats(0, 3)), min_size=1, max_size=3))
def test_a_late_signal_is_the_signal_interpolated_at_an_earlier_time(delays):
    delays, queue = torch.tensor(delays, dtype=torch.float64), DelayQueue.of_depth(2, 3)
    signals = torch.randn(8, *delays.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    waiting = queue.filled(signals[0])
    for now, values in enumerate(signals):
        arrived, waiting = queue.push(values, waiting, delays)
        for episode, k in np.ndindex(*delays.shape):
            expected = np.interp(now - float(delays[episode, k]), range(8), signals[:, episode, k].numpy())
            assert abs(arrived[episode, k] - expected) < 1e-9


def test_an_angle_is_blended_the_short_way_round():
    queue = DelayQueue([(0, 1)], [360])
    arrived, _ = queue.push(torch.tensor([[-170.0]]), torch.tensor([[170.0]]), torch.tensor(0.75))
    assert arrived.item() == 175
