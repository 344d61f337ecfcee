"""Loading and saving a model, in the format that the file's suffix names."""

import warnings
from dataclasses import replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.npz import read_npz, write_npz
from mempi_torch.models.files.other_formats import naming_other_formats
from mempi_torch.models.files.pomdp.reader import read_pomdp
from mempi_torch.models.files.pomdp.writer import write_pomdp
from mempi_torch.models.model import TENSORS, Model, converted
from mempi_torch.models.rows import checked_rows
from mempi_torch.runtime.errors import require

_READERS = {".pomdp": read_pomdp, ".mdp": read_pomdp, ".npz": read_npz}
_WRITERS = {".pomdp": write_pomdp, ".npz": write_npz}


def load_model(path: str | Path, horizon: int | None = None, discount: float | None = None) -> Model:
    """Read a .pomdp, .mdp or .npz file, and warn once if any row had to be renormalised.

    horizon: by default the length of the stage axis, else the horizon that `save_model` stored, else 20.
    discount: by default the file's, else 1.
    """
    require(isinstance(path, str | PathLike), f"env.path must name a file, not {path!r}")
    path = Path(path).expanduser()
    require(
        horizon is None or isinstance(horizon, Integral), f"horizon must be a whole number, not {horizon!r}"
    )
    require(discount is None or isinstance(discount, Real), f"discount must be a number, not {discount!r}")
    with naming_other_formats(path):
        require(
            path.suffix.lower() in _READERS,
            f"{path}: a model file must end in .pomdp, .mdp or .npz; for logged episodes use env=log",
        )
        model, notes = _READERS[path.suffix.lower()](path)
    if horizon is not None:
        require(
            (model.time_invariant and model.rewards.ndim == 2) or horizon == model.horizon,
            f"{path}: its stage axis fixes the horizon at {model.horizon}, but horizon={horizon}; "
            "leave horizon out",
        )
        model = replace(model, horizon=int(horizon))
    if discount is not None:
        model = replace(model, discount=float(discount))
    if notes:
        warnings.warn(". ".join(notes), stacklevel=2)
    return model


def save_model(model: Model, path: str | Path) -> None:
    """Write a .pomdp or .npz file, whole or not at all, from which `load_model` gives the same model."""
    path = Path(path).expanduser()
    require(path.suffix.lower() in _WRITERS, f"{path}: a model is saved as .pomdp or .npz; change the suffix")
    model = converted(model, _plain)  # which checks its numbers again
    _require_loadable(model, f"{path}: cannot save")
    _WRITERS[path.suffix.lower()](model, path)


def _plain(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().cpu().to(torch.float64)
    return tensor.coalesce() if tensor.is_sparse else tensor


def _require_loadable(model: Model, where: str) -> None:
    counts = (model.state_count, model.action_count, model.observations.shape[-1])
    limits.require_sizes(*counts, where)
    for field, count in zip(("state_names", "action_names", "observation_names"), counts, strict=True):
        names = getattr(model, field)
        require(
            len(names) == 0
            or (len(names) == len(set(names)) == count and all(isinstance(n, str) for n in names)),
            f"{where}: {field} must be {count} different strings, or empty",
        )
    for field in TENSORS:
        if (tensor := getattr(model, field)) is not None:
            count = len(tensor.values()) if tensor.is_sparse else tensor.numel()
            limit = limits.MAX_SPARSE_CELLS if tensor.is_sparse else limits.MAX_DENSE_CELLS
            limits.require_within(count, limit, "numbers", f"{where}: {field}")
    checked_rows(model.transitions, f"{where}: transitions")
