"""A simulator together with a controller's memory, so that both can be saved, copied and stepped on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy.declarations.binning import wrapped
from mempi_torch.simulation.contract import Step
from mempi_torch.simulation.rollouts import Rollouts


class Snapshot(NamedTuple):
    """All that the next step depends on, for B episodes.

    state: [B, D], the simulator's. memory: [B, M], the controller's, which `ClosedLoop` takes apart.
    """

    state: Tensor
    memory: Tensor

    def rows(self, chosen: Tensor | slice | tuple[Tensor, Tensor]) -> Snapshot:
        return Snapshot(self.state[chosen], self.memory[chosen])

    def replaced(self, where: Tensor, others: Snapshot) -> Snapshot:
        rows = where[:, None]
        return Snapshot(others.state.where(rows, self.state), others.memory.where(rows, self.memory))

    def repeated(self, times: int) -> Snapshot:
        return Snapshot(*(part.T.repeat(1, times).T for part in self))

    @staticmethod
    def joined(parts: Sequence[Snapshot]) -> Snapshot:
        return Snapshot(*map(torch.cat, zip(*parts, strict=True)))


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

    def start(self, step: Step) -> Snapshot:
        """step: from `reset`."""
        filters, readings = self.rollouts.filters, step.readings.float()
        filtered = filters.start(readings) if self.rollouts.interface.filters else None
        safe = filters.safe.expand(len(readings), -1)
        return self._snapshot(step.state, readings.T.repeat(self._depth, 1), filtered, safe)

    def advance(
        self, now: Snapshot, actions: Tensor, stage: int, generators: Sequence[torch.Generator]
    ) -> tuple[Snapshot, Tensor, Tensor | None]:
        """(the next snapshot, rewards [B], terminated [B] or None). actions: [B, actuators].

        With several generators, the batch is as many equal groups, and each draws from its own. Seeded
        alike, they give the groups common random numbers.
        """
        commands = self.rollouts.commands(actions)
        step = self._step(now.state, commands.clone(), stage, generators)
        assert step.reward is not None
        history, filtered = step.readings.float().T, None
        if self.rollouts.interface.filters:
            filtered = self.rollouts.filters.advance(now.memory[:, self._filters], step.readings, commands)
        if self._depth > 1:
            history = torch.cat([history, now.memory.T[self._commands.stop : -self._inputs]])
        return self._snapshot(step.state, history, filtered, commands), step.reward.float(), step.terminated

    def features(self, snapshot: Snapshot) -> Tensor:
        return snapshot.memory[..., : self.feature_count]

    def commands(self, snapshot: Snapshot) -> Tensor:
        """[B, actuators], those of the step that led here."""
        return snapshot.memory[..., self._commands]

    def readings(self, snapshot: Snapshot) -> Tensor:
        return snapshot.memory[..., self._commands.stop : self._commands.stop + self._inputs]

    def change(self, before: Snapshot, after: Snapshot) -> Tensor:
        return self.size_of(self.commands(after) - self.commands(before))

    def size_of(self, changes: Tensor) -> Tensor:
        """[B, actuators] to [B]: as a share of each actuator's range, and averaged over them."""
        return changes.abs() @ self._shares

    def privileged(self, snapshot: Snapshot, elapsed: Tensor | None) -> Tensor:
        """[B, C], what a critic sees. elapsed: [B], the share of the horizon that is gone, if it matters."""
        parts = [self.features(snapshot), snapshot.state.float(), self.commands(snapshot)]
        return torch.cat(parts if elapsed is None else [*parts, elapsed[..., None]], -1)

    def typical(self, snapshot: Snapshot) -> Tensor:
        """[3, sensors + filters], a low, the median and a high signal."""
        signals = self._signals(snapshot.memory.T[self._commands.stop :])
        columns = [wrapped(*pair) for pair in zip(self.rollouts.interface.sensors, signals, strict=True)]
        columns += snapshot.memory.T[self._filters.start : self.feature_count]
        ranked = torch.stack(columns, 1).sort(0).values
        return ranked[[round(share * (len(ranked) - 1)) for share in (0.01, 0.5, 0.99)]]

    def _step(
        self, state: Tensor, commands: Tensor, stage: int, generators: Sequence[torch.Generator]
    ) -> Step:
        if len(generators) == 1:
            return self.simulator.step(state, commands, stage, generators[0])
        groups = zip(state.chunk(len(generators)), commands.chunk(len(generators)), generators, strict=True)
        steps = [self.simulator.step(part, sent, stage, generator) for part, sent, generator in groups]
        ends = [
            torch.zeros_like(s.state[:, 0]).bool() if s.terminated is None else s.terminated for s in steps
        ]
        state, readings = (torch.cat([step[k].T for step in steps], 1).T for k in (0, 1))  # type: ignore[union-attr]
        return Step(state, readings, torch.cat([step.reward for step in steps]), torch.cat(ends))  # type: ignore[misc]

    def _signals(self, history: Tensor) -> list[Tensor]:
        return [
            history[k] - history[k + lag * self._inputs] if lag else history[k] for k, lag in self._sources
        ]

    def _snapshot(
        self, state: Tensor, history: Tensor, filtered: Tensor | None, commands: Tensor
    ) -> Snapshot:
        rows = [self.rollouts.features(self._signals(history)).T, commands.T, history]
        return Snapshot(state, torch.cat(rows if filtered is None else [rows[0], filtered.T, *rows[1:]]).T)
