"""How many steps to simulate, and how much to make of each."""

from typing import NamedTuple


class Hyperparameters(NamedTuple):
    """
    slots: the episodes that run side by side.
    samples: the steps behind one update of the teacher, which passes over them `epochs` times.
    rate, entropy: Adam's step, and the reward for staying random, until annealing lowers both.
    trace: λ. Where there are no restarts to teach the critic, returns must rest more on rewards.
    patience: multiplies `algo.patience`, since smaller updates make shorter iterations.
    shaken: the share of the splits' points that is moved at random, for rare states that few episodes miss.
    """

    slots: int
    samples: int
    epochs: int
    minibatch: int
    rate: float
    entropy: float
    trace: float
    patience: float
    shaken: float


FAST_SIMULATOR = Hyperparameters(256, 8192, 2, 1024, 4e-3, 0.02, 0.95, 0.5, 0)
SLOW_SIMULATOR = Hyperparameters(41, 4096, 8, 512, 1.2e-3, 0.006, 0.985, 2, 0.2)


def for_horizon(tuning: Hyperparameters, horizon: int) -> Hyperparameters:
    """Shorter episodes get a shorter trace, whose returns are less noisy."""
    return tuning._replace(trace=min(tuning.trace, max(1 - 15 / horizon, 0.9)))
