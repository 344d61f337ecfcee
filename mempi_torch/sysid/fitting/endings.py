"""The rows for which the simulator makes no claim: those with the robot at an end stop, or on the floor."""

import torch
from torch import Tensor

from mempi_torch.sysid.fitting.kalman import tracked
from mempi_torch.sysid.fitting.model import Model
from mempi_torch.sysid.fitting.noise import cautious_noise
from mempi_torch.sysid.fitting.recording import FEWEST_ROWS, cut
from mempi_torch.sysid.fitting.starts import find_starts

_USEFUL = 20  # rows in a stretch


def within_episodes(model: Model) -> Tensor:
    """[N] bool, false around each step with which the simulator would end an episode.

    If that leaves too little, as when a pole swings freely past the task's limit, the physics is trusted to
    hold beyond the end.
    """
    recording, noise = model.recording, cautious_noise(model)
    segments = cut(recording, 0, model.settling)
    starts = find_starts(model, model.as_given, segments, noise.sensors)
    states = tracked(model, model.as_given, segments, starts, noise).state[segments.live]
    rows = segments.rows[segments.live]
    ended = rows[model.plant.ends(states, recording.commands[rows])]
    kept = torch.ones(len(recording.readings), dtype=torch.bool)
    kept[(ended[:, None] + torch.arange(3)).clamp(max=len(kept) - 1)] = False
    lengths = recording.only(kept).lengths
    enough = lengths[lengths >= _USEFUL].sum() >= max(2 * FEWEST_ROWS, len(kept) // 10)
    return kept if enough else torch.ones_like(kept)
