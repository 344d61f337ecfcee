"""A simulator together with a controller's memory, so that both can be saved, copied and stepped on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy.declarations.binning import wrapped
from mempi_torch.simulation.checks.blow_ups import finite_at_ends
from mempi_torch.simulation.contract import Step
from mempi_torch.simulation.episodes import Episodes, Move, while_alive
from mempi_torch.simulation.rollouts import Rollouts

Choice = Callable[[Tensor], Tensor]  # features [B, F] to actions [B, actuators]


class LoopState(NamedTuple):
    """All that the next step depends on, for B episodes.

    state: [B, D], the simulator's. memory: [B, M], the controller's, which `ClosedLoop` takes apart.
    """

    state: Tensor
    memory: Tensor

    def rows(self, chosen: Tensor | slice | tuple[Tensor, Tensor]) -> LoopState:
        return LoopState(self.state[chosen], self.memory[chosen])

    def replaced(self, where: Tensor, others: LoopState) -> LoopState:
        rows = where[:, None]
        return LoopState(others.state.where(rows, self.state), others.memory.where(rows, self.memory))

    def repeated(self, times: int) -> LoopState:
        return LoopState(*(part.T.repeat(1, times).T for part in self))

    @staticmethod
    def joined(parts: Sequence[LoopState]) -> LoopState:
        return LoopState(*map(torch.cat, zip(*parts, strict=True)))


class ClosedLoop:
    """A row of memory is the features, the filters' previous readings, the last commands, and the readings
    that change sensors need, the newest first. It is stored by columns, which is faster for large batches.
    """

    def __init__(self, rollouts: Rollouts) -> None:
        self.rollouts, self.simulator, interface = rollouts, rollouts.simulator, rollouts.interface
        place = {sensor.name: k for k, sensor in enumerate(interface.inputs)}
        self._inputs = len(place)
        self._sources = [
            (place[s.change_of or s.name], s.lag if s.change_of else 0) for s in interface.sensors
        ]
        self._depth = 1 + max(lag for _, lag in self._sources)
        self.feature_count = len(rollouts.features.listed) + len(interface.filters)
        end = self.feature_count + self._inputs * bool(interface.filters)
        self._filters = slice(len(rollouts.features.listed), end)
        self._commands = slice(end, end + len(interface.actuators))
        spans = [max(actuator.values) - min(actuator.values) for actuator in interface.actuators]
        self._shares = torch.tensor([1 / (span or 1) / len(spans) for span in spans], device=rollouts.device)

    def start(self, step: Step) -> LoopState:
        """step: from `reset`."""
        filters, readings = self.rollouts.filters, step.readings.float()
        filtered = filters.start(readings) if self.rollouts.interface.filters else None
        safe = filters.safe.expand(len(readings), -1)
        return self._snapshot(step.state, readings.T.repeat(self._depth, 1), filtered, safe)

    def advance(self, memory: Tensor, move: Move) -> LoopState:
        """memory: the controllers', before the move."""
        history, filtered = move.readings.float().T, None
        if self.rollouts.interface.filters:
            filtered = self.rollouts.filters.advance(memory[:, self._filters], move.readings, move.commands)
        if self._depth > 1:
            history = torch.cat([history, memory.T[self._commands.stop : -self._inputs]])
        return self._snapshot(move.state, history, filtered, move.commands)

    def features(self, snapshot: LoopState) -> Tensor:
        return snapshot.memory[..., : self.feature_count]

    def commands(self, snapshot: LoopState) -> Tensor:
        """[B, actuators], those of the step that led here."""
        return snapshot.memory[..., self._commands]

    def readings(self, snapshot: LoopState) -> Tensor:
        return snapshot.memory[..., self._commands.stop : self._commands.stop + self._inputs]

    def change(self, before: LoopState, after: LoopState) -> Tensor:
        return self.size_of(self.commands(after) - self.commands(before))

    def size_of(self, changes: Tensor) -> Tensor:
        """[B, actuators] to [B]: as a share of each actuator's range, and averaged over them."""
        return changes.abs() @ self._shares

    def privileged(self, snapshot: LoopState, elapsed: Tensor | None) -> Tensor:
        """[B, C], what a critic sees. elapsed: [B], the share of the horizon that is gone, if it matters."""
        parts = [self.features(snapshot), snapshot.state.float(), self.commands(snapshot)]
        return torch.cat(parts if elapsed is None else [*parts, elapsed[..., None]], -1)

    def typical(self, snapshot: LoopState) -> Tensor:
        """[3, sensors + filters], a low, the median and a high signal."""
        signals = self._signals(snapshot.memory.T[self._commands.stop :])
        columns = [wrapped(*pair) for pair in zip(self.rollouts.interface.sensors, signals, strict=True)]
        columns += snapshot.memory.T[self._filters.start : self.feature_count]
        ranked = torch.stack(columns, 1).sort(0).values
        return ranked[[round(share * (len(ranked) - 1)) for share in (0.01, 0.5, 0.99)]]

    def _signals(self, history: Tensor) -> list[Tensor]:
        return [
            history[k] - history[k + lag * self._inputs] if lag else history[k] for k, lag in self._sources
        ]

    def _snapshot(
        self, state: Tensor, history: Tensor, filtered: Tensor | None, commands: Tensor
    ) -> LoopState:
        rows = [self.rollouts.features(self._signals(history)).T, commands.T, history]
        return LoopState(state, torch.cat(rows if filtered is None else [rows[0], filtered.T, *rows[1:]]).T)


class LoopEpisodes(Episodes):
    """Episodes of a closed loop, which go on from any snapshot. actions: those of the latest step."""

    actions: Tensor

    def __init__(
        self, loop: ClosedLoop, start: LoopState, generator: torch.Generator, groups: int = 1
    ) -> None:
        super().__init__(loop.simulator, start.state, generator, groups)
        self.loop, self.memory, self._groups = loop, start.memory, groups

    @property
    def now(self) -> LoopState:
        return LoopState(self.state, self.memory)

    def follow(self, choose: Choice, stages: Iterable[int]) -> Iterator[Move]:
        def command(_: int) -> Tensor:
            self.actions = choose(self.loop.features(self.now))
            return self.loop.rollouts.commands(self.actions)

        for move in self.run(command, stages):
            self.memory = self.loop.advance(self.memory, move).memory
            yield move

    def earnings(self, choose: Choice, stages: range) -> Iterator[tuple[Tensor, Tensor]]:
        """Each step's rewards and the sizes of its changes of command, both [B] and 0 after an episode's end.

        Afterwards `lengths`, [B], holds the steps that each episode took.
        """
        before = self.now
        unmended, self.lengths = self.memory.new_zeros(2, len(self.memory))
        for move in self.follow(choose, stages):
            rewards = while_alive(move.reward.float(), move.acted)
            unmended.add_(rewards)
            self.lengths.add_(1 if move.acted is None else move.acted)
            changes, before = self.loop.change(before, self.now), self.now
            yield finite_at_ends(rewards, move.terminated), while_alive(changes, move.acted)
        own = slice(len(unmended) // self._groups)  # the other groups meet the same luck
        self.loop.rollouts.blow_ups.note(unmended[own], self.lengths[own])
