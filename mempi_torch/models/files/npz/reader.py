"""An .npz file as a model."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mempi_torch.models.files import limits
from mempi_torch.models.files.format_version import require_known_version
from mempi_torch.models.files.npz.archive import Archive
from mempi_torch.models.files.probabilities import RowSums, require_numbers
from mempi_torch.models.files.sparse import sparse_transitions
from mempi_torch.models.model import Model
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import open_bytes, quoted

# Each required part, and the array that can stand in for it.
_ALTERNATIVES = {
    "transitions": "transition_values",
    "observations": "observations_after_action",
    "rewards": None,
    "start": None,
}
_OPTIONAL = (
    "terminal",
    "transition_indices",
    "horizon",
    "discount",
    "format_version",
    "state_names",
    "action_names",
    "observation_names",
)


def read_npz(path: Path, default_horizon: int) -> tuple[Model, list[str]]:
    """The model, and notes for the file's warning."""
    with open_bytes(path) as stream:
        archive, sums = Archive(stream, path), RowSums()
        if (version := _scalar(archive, "format_version")) is not None:
            require_known_version(version, path)
        outline = _outline(archive, default_horizon)
        states, actions = outline.state_count, outline.action_count
        observations = "observations_after_action" if outline.observes_after_action else "observations"
        # The smallest arrays come first, so that a fault in one is found at once.
        model = replace(
            outline,
            state_names=_names(archive, "state_names", states),
            action_names=_names(archive, "action_names", actions),
            observation_names=_names(archive, "observation_names", outline.observations.shape[-1]),
            start=_probabilities(archive, "start", sums),
            terminal=None if outline.terminal is None else torch.from_numpy(_numbers(archive, "terminal")),
            rewards=torch.from_numpy(_numbers(archive, "rewards")),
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


def _outline(archive: Archive, default_horizon: int) -> Model:
    """The model with shapes and no data, so that arrays that do not fit together are never expanded."""
    path, members = archive.path, archive.members
    shapes = {}
    for part, alternative in _ALTERNATIVES.items():
        present = [name for name in (part, alternative) if name is not None and name in members]
        require(
            bool(present), f"{path}: there is no array {part!r}; a model needs {', '.join(_ALTERNATIVES)}"
        )
        require(len(present) == 1, f"{path}: it has both {part} and {alternative}; keep one")
        shapes[part] = archive.header(present[0]).shape
    if "terminal" in members:
        shapes["terminal"] = archive.header("terminal").shape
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
    empty = {name: torch.empty(shape, device="meta") for name, shape in shapes.items()}
    try:
        outline = Model(
            empty["transitions"],
            empty["observations"],
            empty["rewards"],
            empty["start"],
            horizon=int(stored or (stages[0] if stages else default_horizon)),
            terminal=empty.get("terminal"),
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
    require(archive.header(name).shape in ((), (1,)), f"{archive.path}: {name} must be one number")
    return archive.read(name).item()


def _names(archive: Archive, name: str, count: int) -> tuple[str, ...]:
    if name not in archive.members:
        return ()
    rule = f"{archive.path}: {name} must hold {count} different names"
    require(archive.header(name, "U").shape == (count,), rule)
    text = archive.read(name, "U")
    require(int(text.view(f"{text.dtype.byteorder}u4").max()) <= sys.maxunicode, rule)
    names = tuple(text.tolist())
    require(len(set(names)) == count, rule)
    return names


def _numbers(archive: Archive, name: str, probabilities: bool = False) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(archive.read(name), np.float64)
    require_numbers(values, f"{archive.path}: {name}", probabilities)
    return values


def _probabilities(archive: Archive, name: str, sums: RowSums) -> Tensor:
    values = _numbers(archive, name, probabilities=True)
    shape = values.shape[:-1]
    sums.normalise(
        values, lambda row: f"{archive.path}: {name}{[int(k) for k in np.unravel_index(row, shape)] or ''}"
    )
    return torch.from_numpy(values)


def _sparse(archive: Archive, states: int, actions: int, sums: RowSums) -> Tensor:
    path, shape = archive.path, archive.header("transition_values").shape
    rule = f"{path}: transition_values [N] needs transition_indices [3, N], each (s, a, s') in range and once"
    require(len(shape) == 1 and "transition_indices" in archive.members, rule)
    require(archive.header("transition_indices", "iu").shape == (3, *shape), rule)
    limits.require_within(shape[0], limits.MAX_SPARSE_CELLS, "nonzero transition probabilities", path)
    values = _numbers(archive, "transition_values", probabilities=True)
    indices = archive.read("transition_indices", "iu").astype(np.int64, copy=False)
    require(indices.min() >= 0 and bool((indices.max(1) < (states, actions, states)).all()), rule)
    cells, order = np.unique(
        np.ravel_multi_index(tuple(indices), (states, actions, states)), return_index=True
    )
    require(len(cells) == len(values), rule)
    rows, values = cells // states, values[order]
    values /= sums.divisors(
        np.bincount(rows, values, states * actions),
        lambda row: f"{path}: transitions{list(divmod(row, actions))}",
    )[rows]
    return sparse_transitions(cells, values, states, actions)
