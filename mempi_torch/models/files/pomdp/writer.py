"""A model as a .pomdp file that other solvers read too."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mempi_torch.models.files.limits import MAX_TEXT_BYTES
from mempi_torch.models.files.pomdp.stamp import LAST_LINE, first_line
from mempi_torch.models.files.sparse import nonzero_cells
from mempi_torch.models.model import Model
from mempi_torch.runtime.atomic import replacing
from mempi_torch.runtime.capacity import format_bytes
from mempi_torch.runtime.errors import MempiError, require

_LEGAL_NAME = re.compile(
    r"(?!(discount|values|states|actions|observations|start|include|exclude|reward|cost"
    r"|uniform|identity|reset|T|O|R|nan|inf|infinity)$)[a-z][a-z0-9_-]*",
    re.ASCII | re.IGNORECASE,
)


def write_pomdp(model: Model, path: Path) -> None:
    """`model` is on the CPU, in float64, and coalesced if sparse."""
    for present, what in (
        (model.transitions.ndim == 4 or model.rewards.ndim == 3, "a stage axis"),
        (model.terminal is not None and bool(model.terminal.any()), "a terminal value"),
        (not model.observes_after_action, "an observation before the first action"),
    ):
        require(not present, f"{path}: the .pomdp format cannot express {what}; save this model as .npz")
    with replacing(path) as stream:
        size = 0
        for line in _lines(model):
            size += stream.write(f"{line}\n".encode())
            if size > MAX_TEXT_BYTES:
                raise MempiError(
                    f"{path}: as text this model is over the limit of {format_bytes(MAX_TEXT_BYTES)}; "
                    "save it as .npz"
                )


def _lines(model: Model) -> Iterator[str]:
    observations = model.observations.numpy()
    actions, states, width = observations.shape
    declared = {
        "states": (states, model.state_names),
        "actions": (actions, model.action_names),
        "observations": (width, model.observation_names),
    }
    illegal = {
        kind: list(names)
        for kind, (_, names) in declared.items()
        if not all(map(_LEGAL_NAME.fullmatch, names))
    }
    yield first_line(int(model.horizon), illegal)
    yield f"discount: {_number(float(model.discount))}"
    yield "values: reward"
    words: list[Sequence[object]] = []
    for kind, (count, names) in declared.items():
        named = bool(names) and kind not in illegal
        yield f"{kind}: {' '.join(names) if named else count}"
        words.append(names if named else range(count))
    state, action, observation = words
    yield f"start: {_row(model.start.numpy())}"

    yield ""
    if model.transitions.is_sparse:
        for rows, after, chances in nonzero_cells(model.transitions):
            for row, k, chance in zip(rows.tolist(), after.tolist(), chances.tolist(), strict=True):
                yield f"T: {action[row % actions]} : {state[row // actions]} : {state[k]} {_number(chance)}"
    else:
        yield from _entries("T", model.transitions.numpy().swapaxes(0, 1), action, state, state)
    yield ""
    yield from _entries("O", observations, action, state, observation)
    yield ""
    yield "R: * : * : * : * 0.0"
    rewards = model.rewards.numpy()
    for a, s in np.argwhere(rewards.T).tolist():
        yield f"R: {action[a]} : {state[s]} : * : * {_number(float(rewards[s, a]))}"
    yield LAST_LINE


def _entries(
    letter: str, rows: np.ndarray, action: Sequence[object], state: Sequence[object], column: Sequence[object]
) -> Iterator[str]:
    """Each row of [A, S, columns] whole, or cell by cell where that is shorter."""
    for a, s in np.ndindex(rows.shape[:2]):
        row, head = rows[a, s], f"{letter}: {action[a]} : {state[s]}"
        nonzero = np.flatnonzero(row)
        if 5 * len(nonzero) > len(row):
            yield f"{head}\n{_row(row)}"
        else:
            yield from (f"{head} : {column[k]} {_number(float(row[k]))}" for k in nonzero.tolist())


def _row(numbers: np.ndarray) -> str:
    return " ".join(map(_number, numbers.tolist()))


def _number(number: float) -> str:
    """The shortest digits that read back exactly, with the decimal point that older parsers need."""
    text = repr(number)
    return text if "." in text else text.replace("e", ".0e")
