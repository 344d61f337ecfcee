"""A .pomdp or .mdp file as a model."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.arrays import (
    dense_probabilities,
    expected_rewards,
    transition_probabilities,
)
from mempi_torch.models.files.pomdp.parser import Parser
from mempi_torch.models.files.pomdp.stamp import read_stamp
from mempi_torch.models.files.pomdp.tokens import Tokens
from mempi_torch.models.model import Model
from mempi_torch.models.rows import RowSums
from mempi_torch.runtime.capacity import format_bytes, require_memory
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.text import open_text

_MEMORY_PER_BYTE = 32  # every short word becomes a Python string


def read_pomdp(path: Path) -> tuple[Model, list[str]]:
    """The model, and notes for the file's warning."""
    with open_text(path) as stream:
        size = path.stat().st_size
        require(
            size <= limits.MAX_TEXT_BYTES,
            f"{path}: {format_bytes(size)} is more than the limit of {format_bytes(limits.MAX_TEXT_BYTES)} "
            "for a text model; store it as .npz",
        )
        require_memory(_MEMORY_PER_BYTE * size, f"{path}: parsing", "store the model as .npz")
        return _model(stream.read(), path)


def _model(text: str, path: Path) -> tuple[Model, list[str]]:
    horizon, stamped_names = read_stamp(text, path)
    tokens, sums = Tokens(text, path), RowSums()
    preamble, start, tables = Parser(tokens).parse()
    # The checks that cost nothing come before the arrays are built.
    sums.normalise(start, lambda _: f"{tokens.where(preamble.positions['start'])}: start")
    for letter in ("T", "O") if "O" in tables else ("T",):
        tables[letter].require_every_row()
    if tables["R"].is_empty:
        raise tokens.error(
            tokens.count,
            "there is no R entry, so the file seems cut short; for no rewards, add 'R: * : * : * : * 0'",
        )
    transitions = transition_probabilities(tables["T"], sums)
    states, actions, _ = transitions.shape
    if "O" not in tables:
        require_memory(8 * actions * states**2, f"{path}: observing every state", "use fewer states")
        observations = np.zeros((actions, states, states))
        observations[:, np.arange(states), np.arange(states)] = 1
    else:
        observations = dense_probabilities(tables["O"], sums)
    rewards = expected_rewards(tables["R"], transitions, observations)

    def names(kind: str) -> Sequence[str]:
        axis = preamble.axes.get(kind, preamble.axes["states"])
        stamped = stamped_names.get(kind, ())
        require(
            len(stamped) in (0, axis.count),
            f"{path}: the mempi-torch comment names {len(stamped)} {kind}, but the file declares "
            f"{axis.count}; make them agree",
        )
        return axis.names or tuple(stamped)

    model = Model(
        transitions,
        torch.from_numpy(observations),
        torch.from_numpy(preamble.reward_sign * rewards + 0.0),  # adding 0 turns a negated zero into 0
        torch.from_numpy(start),
        horizon=horizon,
        discount=preamble.discount,
        observes_after_action=True,
        state_names=names("states"),
        action_names=names("actions"),
        observation_names=names("observations"),
    )
    notes = sums.notes()
    if tokens.ends_abruptly():
        notes.append(
            f"{tokens.where(tokens.count)}: the last line has no line end, so the file may be cut short; "
            "if it is whole, add one"
        )
    return model, notes
