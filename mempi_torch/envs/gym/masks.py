"""Action masks: where an environment gives one, and what is sent in place of an illegal action."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mempi_torch.envs.gym.spaces import Element
from mempi_torch.runtime.errors import require

USUAL_NAMES = ("action_masks", "action_mask", "valid_action_mask")


def found_mask(name: str, env: Any, observation: Any, info: Any) -> Any:
    """The key of `info` or of the observation, or the method or attribute, of that name. None if absent."""
    for holder in (info, observation):
        if isinstance(holder, Mapping) and name in holder:
            return holder[name]
    mask = env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
    return mask() if callable(mask) else mask


def legal_actions(mask: Any, elements: Sequence[Element]) -> np.ndarray:
    """One flag for each choice of each discrete number of the action. Without a mask, all are legal."""
    size = sum(element.count for element in elements if element.discrete)
    if mask is None:
        return np.ones(size, bool)
    flags = _flat(mask)
    require(
        len(flags) == size and set(flags) <= {0, 1},
        f"the action mask must be {size} flags, one for each discrete choice, not {flags}; "
        "set env.mask=false if it is no mask",
    )
    return np.array(flags, bool)


def nearest_legal(action: np.ndarray, legal: np.ndarray, elements: Sequence[Element]) -> np.ndarray:
    """The flat action with each illegal choice moved to the nearest legal one, the lower of two."""
    moved, start = action.copy(), 0
    for k, element in enumerate(elements):
        if element.discrete:
            choices = element.low + np.flatnonzero(legal[start : start + element.count])
            start += element.count
            if len(choices):
                moved[k] = choices[np.abs(choices - action[k]).argmin()]
    return moved


def illegal_cost(readings: np.ndarray, masks: np.ndarray, rewards: np.ndarray) -> float:
    """What training charges for an illegal command, from a pilot's readings [N, K], masks and rewards.

    Nothing where the readings do not tell the mask: no table could then avoid it, except by doing too little.
    """
    readings, masks = (rows[:: 1 + len(rows) // 1000] for rows in (readings, masks))
    scaled = (readings - readings.mean(0)) / (readings.std(0) + 1e-30)
    distances = (scaled**2).sum(1) - 2 * scaled @ scaled.T
    np.fill_diagonal(distances, np.inf)
    mistaken = (masks != masks[distances.argmin(1)]).any(1).mean()
    # Two moments taken at random differ this often, which is what useless readings would give.
    by_chance = 1 - ((np.unique(masks, axis=0, return_counts=True)[1] / len(masks)) ** 2).sum()
    return 0.0 if mistaken > by_chance / 2 else float(f"{np.ptp(rewards) or abs(rewards[0]) or 1:.2g}")


def _flat(mask: Any) -> list[Any]:
    if isinstance(mask, Mapping | tuple | list):
        return [
            flag for part in (mask.values() if isinstance(mask, Mapping) else mask) for flag in _flat(part)
        ]
    return np.ravel(mask).tolist()
