"""The tiger problem of Kaelbling, Littman and Cassandra (1998): the smallest in which memory pays."""

import torch

from mempi_torch import MempiError, Model


def tiger(accuracy: float = 0.85, horizon: int = 15, discount: float = 0.95) -> Model:
    """A tiger is behind one of two doors. Listening hears the right side with probability `accuracy`.

    Opening a door ends the round: the tiger is placed anew, and what is heard then says nothing.
    """
    if not 0 <= accuracy <= 1:
        raise MempiError(f"env.accuracy must be from 0 to 1, not {accuracy}")
    same, either = torch.eye(2, dtype=torch.float64), torch.full((2, 2), 0.5, dtype=torch.float64)
    return Model(
        transitions=torch.stack([same, either, either], dim=1),
        observations=torch.stack([accuracy * same + (1 - accuracy) * (1 - same), either, either]),
        rewards=torch.tensor([[-1, -100, 10], [-1, 10, -100]], dtype=torch.float64),
        start=either[0],
        horizon=horizon,
        discount=discount,
        observes_after_action=True,
        state_names=["tiger-left", "tiger-right"],
        action_names=["listen", "open-left", "open-right"],
        observation_names=["hear-left", "hear-right"],
    )
