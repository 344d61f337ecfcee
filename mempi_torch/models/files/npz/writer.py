"""A model as an .npz file."""

from pathlib import Path
from typing import Any

import numpy as np

from mempi_torch.models.files.format_version import FORMAT_VERSION
from mempi_torch.models.model import Model
from mempi_torch.runtime.atomic import replacing
from mempi_torch.runtime.errors import require

# Up to this size sparse transitions are written out, since that is the layout other programs expect.
_MAX_EXPANDED_CELLS = 10_000_000


def write_npz(model: Model, path: Path) -> None:
    """`model` is on the CPU, in float64, and coalesced if sparse."""
    observations = "observations_after_action" if model.observes_after_action else "observations"
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "horizon": model.horizon,
        "discount": float(model.discount),
        observations: model.observations.numpy(),
        "rewards": model.rewards.numpy(),
        "start": model.start.numpy(),
    }
    if model.transitions.is_sparse and model.transitions.numel() > _MAX_EXPANDED_CELLS:
        arrays["transition_indices"] = model.transitions.indices().numpy()
        arrays["transition_values"] = model.transitions.values().numpy()
    else:
        arrays["transitions"] = model.transitions.to_dense().numpy()
    if model.terminal is not None:
        arrays["terminal"] = model.terminal.numpy()
    for field in ("state_names", "action_names", "observation_names"):
        if names := list(getattr(model, field)):
            arrays[field] = np.array(names)
            require(
                arrays[field].tolist() == names,
                f"{path}: NumPy drops the NUL character that ends one of the {field}; rename it",
            )
    with replacing(path) as stream:
        np.savez_compressed(stream, **arrays)
