"""From rollouts and logs to counts."""

import torch

from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.declared_bins.counts import ENDED, Counts, Layout
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import widest_float
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.sysid.logs.episode_log import EpisodeLog

_BYTES_PER_MOVE = 300  # while counts are merged and estimates are built from them


class Accumulator:
    """A running total. Parts wait until they outweigh the total, so that merging stays linear overall."""

    def __init__(self, start: Counts) -> None:
        self._parts = [start]

    def add(self, counts: Counts) -> None:
        self._parts.append(counts)
        held, *waiting = (len(part.moves.keys) for part in self._parts)
        if len(waiting) > 1 and sum(waiting) > held:
            self.total()

    def total(self) -> Counts:
        moves = sum(len(part.moves.keys) for part in self._parts)
        require_memory(
            _BYTES_PER_MOVE * moves,
            f"learning from {moves:,} different transitions",
            "use fewer state bins, or lower episodes or iterations",
            self._parts[0].moves.keys.device,
        )
        self._parts = [Counts.total(self._parts)]
        return self._parts[0]


def count_chunk(chunk: Chunk, layout: Layout, interface: Interface) -> Counts:
    assert chunk.states is not None
    choices = interface.memory_choices
    observations = chunk.columns // choices if choices > 1 else chunk.columns
    actions = chunk.entries // choices if choices > 1 else chunk.entries
    cells = layout.cell(chunk.states, observations)
    targets = cells[1:] + 1
    if chunk.alive is not None:
        targets.masked_fill_(~chunk.alive[1:], ENDED)
    finals = None
    if chunk.terminal_values is not None:
        arrived = slice(None) if chunk.alive is None else chunk.alive[-1]
        finals = chunk.states[-1][arrived], chunk.terminal_values[arrived]
    return Counts.of(
        layout,
        cells[0] if chunk.first_stage == 0 else cells[0, :0],
        (chunk.taken(layout.move_key(chunk.stages, cells[:-1], actions)), chunk.taken(targets)),
        (
            chunk.taken(layout.reward_key(chunk.stages, chunk.states[:-1], actions)),
            chunk.taken(chunk.rewards),
        ),
        finals,
    )


def count_log(log: EpisodeLog, layout: Layout, interface: Interface, device: torch.device) -> Counts:
    """A last row that did not terminate has a reward but no known next state, so it counts as no move."""
    episode = torch.repeat_interleave(log.lengths)
    stages = torch.arange(len(episode)) - (log.lengths.cumsum(0) - log.lengths)[episode]
    memory = torch.zeros_like(stages)
    for _ in range(interface.memory.size - 1 if interface.memory.kind == "window" else 0):
        memory = interface.shift_window(memory, log.observations, log.actions).roll(1) * (stages > 0)
    cells = layout.cell(
        log.states, log.observations * (layout.observations // interface.observations) + memory
    )
    last = stages == log.lengths[episode] - 1
    targets = (cells.roll(-1) + 1).masked_fill_(last, ENDED)
    used = torch.ones_like(last) if layout.pool_moves and layout.pool_rewards else stages < layout.horizon
    moved = used & (~last | log.terminated[episode])
    # One long run shows many situations that the controller may be switched on in.
    starts = used & (stages % layout.horizon == 0) if log.runs_on else stages == 0
    return Counts.of(
        layout,
        cells[starts].to(device),
        (layout.move_key(stages, cells, log.actions)[moved].to(device), targets[moved].to(device)),
        (
            layout.reward_key(stages, log.states, log.actions)[used].to(device),
            log.rewards[used].to(widest_float(device)).to(device),
        ),
    )
