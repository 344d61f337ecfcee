"""A .pomdp or .mdp file as a model."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.parser import ParsedFile, Parser
from mempi_torch.models.files.pomdp.probabilities import (
    observation_probabilities,
    require_every_row,
    transition_probabilities,
)
from mempi_torch.models.files.pomdp.rewards import expected_rewards
from mempi_torch.models.files.pomdp.stamp import Stamp, read_stamp
from mempi_torch.models.files.pomdp.tokens import Tokens
from mempi_torch.models.files.probabilities import RowSums
from mempi_torch.models.model import Model
from mempi_torch.runtime.capacity import format_bytes, require_memory
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.text import open_text

_MEMORY_PER_BYTE = 32  # every short word becomes a Python string


def read_pomdp(path: Path, default_horizon: int) -> tuple[Model, list[str]]:
    """The model, and notes for the file's warning."""
    with open_text(path) as stream:
        size = path.stat().st_size
        require(
            size <= limits.MAX_TEXT_BYTES,
            f"{path}: {format_bytes(size)} is more than the limit of {format_bytes(limits.MAX_TEXT_BYTES)} "
            "for a text model; store it as .npz",
        )
        require_memory(_MEMORY_PER_BYTE * size, f"{path}: parsing", "store the model as .npz")
        text = stream.read()
        stamp = read_stamp(text, path)
        return _assemble(Parser(Tokens(text, path)).parse(), stamp, default_horizon)


def _assemble(parsed: ParsedFile, stamp: Stamp, default_horizon: int) -> tuple[Model, list[str]]:
    tokens, preamble, sums = parsed.tokens, parsed.preamble, RowSums()
    # The checks that cost nothing come before the arrays are built.
    sums.normalise(parsed.start, lambda _: f"{tokens.where(preamble.positions['start'])}: start")
    for table in (parsed.transitions, parsed.observations):
        if table is not None:
            require_every_row(table, tokens)
    if parsed.rewards.is_empty:
        raise tokens.error(
            tokens.count,
            "there is no R entry, so the file seems cut short; for no rewards, add 'R: * : * : * : * 0'",
        )
    transitions = transition_probabilities(parsed.transitions, tokens, sums)
    states, actions, _ = transitions.shape
    if parsed.observations is None:
        require_memory(8 * actions * states**2, f"{tokens.path}: observing every state", "use fewer states")
        observations = np.zeros((actions, states, states))
        observations[:, np.arange(states), np.arange(states)] = 1
    else:
        observations = observation_probabilities(parsed.observations, tokens, sums)
    rewards = expected_rewards(parsed.rewards, transitions, observations, tokens.path)

    def names(kind: str) -> Sequence[str]:
        axis = preamble.axes.get(kind, preamble.axes["states"])
        stamped = stamp.names.get(kind, ())
        require(
            len(stamped) in (0, axis.count),
            f"{tokens.path}: the mempi-torch comment names {len(stamped)} {kind}, but the file declares "
            f"{axis.count}; make them agree",
        )
        return axis.names or tuple(stamped)

    model = Model(
        transitions,
        torch.from_numpy(observations),
        torch.from_numpy(preamble.reward_sign * rewards + 0.0),  # adding 0 turns a negated zero into 0
        torch.from_numpy(parsed.start),
        horizon=stamp.horizon or default_horizon,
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
