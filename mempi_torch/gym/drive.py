"""An exported controller in a freshly made environment, in the loop that docs/gymnasium.md gives users.

It shares no flattening and no stepping with training, so that a mistake in either shows as a difference.
"""

from collections.abc import Iterator, Sequence
from math import atan2
from typing import Any

import numpy as np

from mempi_torch.declarations.actuators import Actuator
from mempi_torch.errors import import_extra
from mempi_torch.gym.attributes import Attribute


def episode_return(
    env: Any,
    controller: Any,
    sources: Sequence[Sequence[int | Attribute]],
    actuators: Sequence[Actuator],
    seed: int,
    discount: float,
) -> float:
    """sources: for each reading, where it comes from, or where its cosine and sine do."""
    observation, _ = env.reset(seed=seed)
    controller.reset()
    total, weight, ended = 0.0, 1.0, False
    while not ended:
        flat = _flattened(env.observation_space, observation)
        parts = [[flat[s] if isinstance(s, int) else s.get(env.unwrapped) for s in own] for own in sources]
        commands = controller.step([atan2(p[1], p[0]) if len(p) == 2 else p[0] for p in parts])
        action = _action(env.action_space, zip(actuators, commands, strict=True))
        observation, reward, terminated, truncated, _ = env.step(action)
        total, weight = total + weight * np.asarray(reward).item(), weight * discount
        ended = terminated or truncated
    return total


def _flattened(space: Any, value: Any) -> list[float]:
    if not hasattr(space, "spaces"):
        return np.ravel(value).tolist()
    keys = space.spaces if isinstance(space.spaces, dict) else range(len(space.spaces))
    return [number for key in keys for number in _flattened(space[key], value[key])]


def _action(space: Any, commands: Iterator[tuple[Actuator, Any]]) -> Any:
    kinds = import_extra("gymnasium", "gym").spaces
    if isinstance(space, kinds.Dict):
        return {key: _action(part, commands) for key, part in space.items()}
    if isinstance(space, kinds.Tuple):
        return tuple(_action(part, commands) for part in space)
    numbers = []
    for first in np.broadcast_to(getattr(space, "low", getattr(space, "start", 0)), space.shape).flat:
        actuator, command = next(commands)
        value = actuator.values[actuator.labels.index(command)] if isinstance(command, str) else command
        listed = space.dtype.kind != "f" and (
            not isinstance(space, kinds.Box) or np.ptp([space.low, space.high]) < 256
        )
        numbers.append(first + np.abs(np.subtract(actuator.values, value)).argmin() if listed else value)
    return (
        int(numbers[0])
        if isinstance(space, kinds.Discrete)
        else np.array(numbers, space.dtype).reshape(space.shape)
    )
