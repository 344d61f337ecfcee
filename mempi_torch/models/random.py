"""The paper's random models."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from mempi_torch.models.model import Model
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import require

PAPER_SEED = 5489


def random_model(states: int, actions: int, observations: int, horizon: int, seed: int = PAPER_SEED) -> Model:
    """A dense model with stage-dependent rewards. The default seed gives the paper's own instances."""
    return next(random_models([(states, actions, observations, horizon)], seed))


def random_models(sizes: Sequence[tuple[int, int, int, int]], seed: int = PAPER_SEED) -> Iterator[Model]:
    """One model for each (S, A, O, T), drawn one after another from a single stream."""
    stream = np.random.RandomState(seed)

    def draw(*shape: int) -> np.ndarray:
        return stream.random_sample(shape[::-1]).T  # column-major, as the paper's instances were filled

    for size in sizes:
        states, actions, observations, horizon = size
        require(
            all(isinstance(n, int) and n >= 1 for n in size),
            f"states, actions, observations and horizon must be whole numbers of at least 1, not {size}",
        )
        require_memory(
            8 * states * (actions * (states + 2 * horizon) + observations),
            f"a dense model of {states:,} states and {actions:,} actions",
            "lower env.states, env.actions or horizon",
        )
        transitions = np.empty((states, actions, states))
        for action in range(actions):
            block = draw(states, states) + 1e-9 + 0.01 * np.eye(states)
            transitions[:, action] = block / block.sum(1, keepdims=True)
        emission = draw(observations, states).T + 1e-9
        rewards = draw(horizon, states, actions)
        terminal, start = draw(states), draw(states)
        yield Model(
            torch.from_numpy(transitions),
            torch.from_numpy(emission / emission.sum(1, keepdims=True)).contiguous(),
            torch.from_numpy(rewards).contiguous(),
            torch.from_numpy(start / start.sum()),
            horizon,
            torch.from_numpy(terminal),
        )
