"""A model as the NumPy arrays of an .npz file."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.npz_archive import Archive
from mempi_torch.models.files.sparse import sparse_transitions
from mempi_torch.models.model import Model
from mempi_torch.models.rows import RowSums, by_index, require_finite
from mempi_torch.runtime.atomic import replacing
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import open_bytes, quoted

# Each required part, and the array that can stand in for it.
_ALTERNATIVES = {
    "transitions": "transition_values",
    "observations": "observations_after_action",
    "rewards": None,
    "start": None,
}
_NAMES = ("state_names", "action_names", "observation_names")
_OPTIONAL = ("terminal", "transition_indices", "horizon", "discount", "format_version", *_NAMES)
# Up to this size sparse transitions are written out, since that is the layout other programs expect.
_MAX_EXPANDED_CELLS = 10_000_000


def read_npz(path: Path) -> tuple[Model, list[str]]:
    """The model, and notes for the file's warning."""
    with open_bytes(path) as stream:
        archive, sums = Archive(stream, path), RowSums()
        if (version := _scalar(archive, "format_version")) is not None:
            limits.require_known_version(version, path)
        outline = _outline(archive)
        states, actions = outline.state_count, outline.action_count
        observations = "observations_after_action" if outline.observes_after_action else "observations"
        # The smallest arrays come first, so that a fault in one is found at once.
        model = replace(
            outline,
            state_names=_names(archive, "state_names", states),
            action_names=_names(archive, "action_names", actions),
            observation_names=_names(archive, "observation_names", outline.observations.shape[-1]),
            start=_probabilities(archive, "start", sums),
            terminal=None if outline.terminal is None else _numbers(archive, "terminal"),
            rewards=_numbers(archive, "rewards"),
            observations=_probabilities(archive, observations, sums),
            transitions=_probabilities(archive, "transitions", sums)
            if "transitions" in archive.members
            else _sparse(archive, states, actions, sums),
        )
    notes = sums.notes()
    if unknown := sorted(archive.members.keys() - {*_ALTERNATIVES, *_ALTERNATIVES.values(), *_OPTIONAL}):
        notes.append(
            f"{path}: ignored arrays that are no part of a model: {', '.join(map(quoted, unknown[:5]))}"
        )
    return model, notes


def _outline(archive: Archive) -> Model:
    """The model with shapes and no data, so that arrays that do not fit together are never expanded."""
    path, members = archive.path, archive.members
    shapes = {}
    for part, alternative in _ALTERNATIVES.items():
        present = [name for name in (part, alternative) if name is not None and name in members]
        require(
            bool(present), f"{path}: there is no array {part!r}; a model needs {', '.join(_ALTERNATIVES)}"
        )
        require(len(present) == 1, f"{path}: it has both {part} and {alternative}; keep one")
        shapes[part] = archive.shape(present[0])
    if "terminal" in members:
        shapes["terminal"] = archive.shape("terminal")
    if "transitions" not in members:
        require(len(shapes["rewards"]) >= 2, f"{path}: rewards must be [S, A] or [T, S, A]")
        states, actions = shapes["rewards"][-2:]
        shapes["transitions"] = (states, actions, states)

    by_action = "observations_after_action" in members
    staged_ranks = {"transitions": 4, "rewards": 3} | ({} if by_action else {"observations": 3})
    stages = [shapes[name][0] for name, rank in staged_ranks.items() if len(shapes[name]) == rank]
    stored = _scalar(archive, "horizon")
    require(
        stored is None or (stored >= 1 and float(stored).is_integer()),
        f"{path}: horizon must be a whole number from 1, not {stored}",
    )
    discount = _scalar(archive, "discount")
    empty: dict[str, Any] = {name: torch.empty(shape, device="meta") for name, shape in shapes.items()}
    try:
        outline = Model(
            **empty,
            horizon=int(stored or (stages[0] if stages else limits.DEFAULT_HORIZON)),
            discount=1.0 if discount is None else float(discount),
            observes_after_action=by_action,
        )
    except MempiError as error:
        raise MempiError(f"{path}: {error}") from error
    limits.require_sizes(outline.state_count, outline.action_count, shapes["observations"][-1], path)
    return outline


def _scalar(archive: Archive, name: str) -> float | None:
    if name not in archive.members:
        return None
    require(archive.shape(name) in ((), (1,)), f"{archive.path}: {name} must be one number")
    return archive.read(name).item()


def _names(archive: Archive, name: str, count: int) -> tuple[str, ...]:
    if name not in archive.members:
        return ()
    rule = f"{archive.path}: {name} must hold {count} different names"
    require(archive.shape(name, "U") == (count,), rule)
    text = archive.read(name, "U")
    require(int(text.view(f"{text.dtype.byteorder}u4").max()) <= sys.maxunicode, rule)
    names = tuple(text.tolist())
    require(len(set(names)) == count, rule)
    return names


def _numbers(archive: Archive, name: str, probabilities: bool = False) -> Tensor:
    with np.errstate(over="ignore", invalid="ignore"):
        values = torch.from_numpy(np.ascontiguousarray(archive.read(name), np.float64))
    require_finite(values, f"{archive.path}: {name}", probabilities)
    return values


def _probabilities(archive: Archive, name: str, sums: RowSums) -> Tensor:
    values = _numbers(archive, name, probabilities=True)
    sums.normalise(values.numpy(), by_index(f"{archive.path}: {name}", values.shape[:-1]))
    return values


def _sparse(archive: Archive, states: int, actions: int, sums: RowSums) -> Tensor:
    path, listed, shape = archive.path, archive.shape("transition_values"), (states, actions, states)
    rule = f"{path}: transition_values [N] needs transition_indices [3, N], each (s, a, s') in range and once"
    require(len(listed) == 1 and "transition_indices" in archive.members, rule)
    require(archive.shape("transition_indices", "iu") == (3, *listed), rule)
    limits.require_within(listed[0], limits.MAX_SPARSE_CELLS, "nonzero transition probabilities", path)
    values = _numbers(archive, "transition_values", probabilities=True).numpy()
    indices = archive.read("transition_indices", "iu").astype(np.int64, copy=False)
    require(indices.min() >= 0 and bool((indices.max(1) < shape).all()), rule)
    cells, order = np.unique(np.ravel_multi_index(tuple(indices), shape), return_index=True)
    require(len(cells) == len(values), rule)
    return sparse_transitions(cells, values[order], shape, sums, by_index(f"{path}: transitions", shape[:2]))


def write_npz(model: Model, path: Path) -> None:
    """`model` is on the CPU, in float64, and coalesced if sparse."""
    observations = "observations_after_action" if model.observes_after_action else "observations"
    arrays: dict[str, Any] = {
        "format_version": limits.FORMAT_VERSION,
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
    for field in _NAMES:
        if names := list(getattr(model, field)):
            arrays[field] = np.array(names)
            require(
                arrays[field].tolist() == names,
                f"{path}: NumPy drops the NUL character that ends one of the {field}; rename it",
            )
    with replacing(path) as stream:
        np.savez_compressed(stream, **arrays)
