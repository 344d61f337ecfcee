"""Batches of episodes, as tensors, handed over in chunks of bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mempi_torch.policy.declarations.binning import Grid, Signals
from mempi_torch.policy.declarations.features import Features
from mempi_torch.policy.declarations.filters import Filters
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.devices import widest_float
from mempi_torch.simulation.behaviour import AnyBehaviour
from mempi_torch.simulation.checks.blow_ups import BlowUps
from mempi_torch.simulation.checks.guard import require_bins, require_finite
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.episodes import Episodes, started

DEFAULT_BATCH = 16384
CHUNK_STEPS = 2**19  # steps held at once, over all episodes of a batch


@dataclass(frozen=True, eq=False)
class Chunk:
    """L consecutive steps of B episodes.

    states: [L + 1, B], the state's bin before each step and after the last. None unless asked for.
    signals: for each sensor, [L + 1, B], its reading or the change in one.
    columns: [L + 1, B], the table's column: observation and memory.
    entries: [L, B], what the behaviour chose: action and next memory.
        With learned cells, columns are the features, [L + 1, B, F], and entries are [L, B, actuators].
    rewards: [L, B], 0 after an episode's end.
    alive: [L + 1, B], whether the episode has not yet terminated. None where all are alive throughout.
    terminal_values: [B], V_T, in the chunk that reaches the horizon of a simulator that has one.
    returns: [B], the discounted return of each episode, in the batch's last chunk. Otherwise None.
    """

    first_stage: int
    first_episode: int
    states: Tensor | None
    signals: Sequence[Tensor]
    columns: Tensor
    entries: Tensor
    rewards: Tensor
    alive: Tensor | None
    terminal_values: Tensor | None
    returns: Tensor | None

    @property
    def steps(self) -> int:
        return self.rewards.numel() if self.alive is None else int(self.alive[:-1].count_nonzero())

    @property
    def stages(self) -> Tensor:
        """[L, 1]."""
        return torch.arange(len(self.entries), device=self.entries.device).add_(self.first_stage)[:, None]

    def taken(self, values: Tensor) -> Tensor:
        """From values that broadcast to [L, B], those of the steps that really happened, as a vector."""
        values = values.expand_as(self.rewards)
        return values.reshape(-1) if self.alive is None else values[self.alive[:-1]]


class Rollouts:
    """Runs a simulator under a controller with the given interface."""

    def __init__(
        self,
        simulator: Simulator,
        interface: Interface,
        horizon: int,
        discount: float,
        device: torch.device,
        batch: int = DEFAULT_BATCH,
    ) -> None:
        self.simulator, self.interface, self.device = simulator, interface, device
        self.horizon, self.discount, self.batch = horizon, discount, min(batch, simulator.max_batch or batch)
        self.blow_ups = BlowUps(horizon)
        self.observation_grid = Grid(interface.sensors, device)
        self.state_grid = Grid(simulator.state_bins, device)
        self.features = Features(interface.sensors, device)
        self.filters = Filters(interface.filters, interface.inputs, interface.actuators, device)
        if interface.is_learned:
            values = [
                torch.tensor(actuator.values, device=device).float() for actuator in interface.actuators
            ]
            self._commands = pad_sequence(values)
            return
        # One more entry than the table has stands for the safe commands.
        commands = [*interface.commands(), tuple(actuator.safe or 0.0 for actuator in interface.actuators)]
        by_action = torch.tensor(commands, dtype=torch.float32, device=device)
        self._commands = by_action.repeat_interleave(interface.memory_choices, 0).squeeze(1)

    def commands(self, entries: Tensor) -> Tensor:
        if self.interface.is_learned:
            return self._commands.gather(0, entries)
        return self._commands.index_select(0, entries).view(entries.shape[0], -1)

    def require_fits(self, episodes: int) -> None:
        width, size = len(self.simulator.state_bins) + len(self.interface.sensors), min(self.batch, episodes)
        require_memory(size * 40 * (width + 8), f"a batch of {size:,} episodes", "lower batch", self.device)

    @torch.inference_mode()
    def chunks(
        self, behaviour: AnyBehaviour, episodes: int, generator: torch.Generator, with_states: bool = False
    ) -> Iterator[Chunk]:
        """All steps of `episodes` episodes, batch after batch."""
        self.require_fits(episodes)
        for first in range(0, episodes, self.batch):
            batch = Batch(self, min(self.batch, episodes - first), first, generator)
            while not batch.ended:
                yield batch.advance(behaviour, max(1, CHUNK_STEPS // batch.size), with_states)


class Batch(Episodes):
    """Episodes with their controllers' memory, which are handed over in chunks."""

    def __init__(self, rollouts: Rollouts, size: int, first_episode: int, generator: torch.Generator) -> None:
        start = started(rollouts.simulator, size, generator)
        super().__init__(rollouts.simulator, start.state, generator)
        self.size, self.stage, self.ended = size, 0, False
        self._rollouts, self._interface, self._first_episode = rollouts, rollouts.interface, first_episode
        self._signals = Signals(self._interface)
        self._memory = torch.zeros(size, dtype=torch.int64, device=rollouts.device)
        self._returns = torch.zeros(size, dtype=widest_float(rollouts.device), device=rollouts.device)
        self._sense(start.readings, None)

    def advance(self, behaviour: AnyBehaviour, steps: int, with_states: bool) -> Chunk:
        rollouts, interface = self._rollouts, self._interface
        stages = range(self.stage, min(self.stage + steps, rollouts.horizon))
        choose = behaviour.chooser(interface, stages, self.size, self.generator, rollouts.device)
        moments, entries, rewards = [self._moment()], [], []

        def command(stage: int) -> Tensor:
            entries.append(choose(stage, self._columns))
            return rollouts.commands(entries[-1])

        for move in self.run(command, stages):
            if interface.memory_choices > 1:
                self._memory = entries[-1] % interface.memory_choices
            elif interface.memory_values > 1:
                self._memory = interface.shift_window(self._memory, self._observations, entries[-1])
            self._sense(move.readings, move.commands)
            rewards.append(move.reward)
            moments.append(self._moment())
        self.stage += len(rewards)
        self.ended = self.stage == rollouts.horizon or self.have_ended()
        return self._chunk(stages.start, moments, torch.stack(entries), torch.stack(rewards), with_states)

    def _moment(self) -> tuple[Tensor, Sequence[Tensor], Tensor, Tensor | None]:
        return self.state, self._sensed, self._columns, self.alive

    def _sense(self, readings: Tensor, commands: Tensor | None) -> None:
        """commands: those that led to the readings, or None after a reset."""
        interface, filters = self._interface, self._rollouts.filters
        self._sensed = self._signals.push(readings)
        if interface.is_learned:
            self._columns = self._rollouts.features(self._sensed)
            if interface.filters:
                self._memory = (
                    filters.start(readings)
                    if commands is None
                    else filters.advance(self._memory, readings, commands)
                )
                self._columns = torch.cat([self._columns, filters.values(self._memory)], 1)
            return
        self._columns = self._observations = self._rollouts.observation_grid.index(self._sensed)
        if interface.memory_values > 1:
            self._columns = self._memory.add(self._observations, alpha=interface.memory_values)

    def _chunk(self, first: int, moments: list, entries: Tensor, rewards: Tensor, with_states: bool) -> Chunk:
        rollouts = self._rollouts
        states, sensed, columns, living = zip(*moments, strict=True)
        alive = None
        if self.alive is not None:
            everyone = torch.ones_like(self.alive)
            alive = torch.stack([everyone if mask is None else mask for mask in living])
            rewards = rewards.masked_fill_(~alive[:-1], 0)
        signals = [torch.stack(signal) for signal in zip(*sensed, strict=True)]
        if alive is not None:
            sums = sum(signals[1:], signals[0])[1:]
            rewards = rollouts.blow_ups.survived(rewards, sums, alive[:-1] > alive[1:])
        require_bins(self._interface.sensors, signals, alive, "sensor", first)
        bins = None
        if with_states:
            declared = self.simulator.state_bins
            variables = list(torch.stack([state.T[: len(declared)] for state in states], 1))
            require_bins(declared, variables, alive, "state variable", first)
            bins = rollouts.state_grid.index(variables)

        rewards = rewards.to(self._returns.dtype)
        require_finite(rewards, "the reward", first)
        weights = rollouts.discount ** torch.arange(
            first, self.stage, dtype=rewards.dtype, device=rewards.device
        )
        self._returns = torch.addmv(self._returns, rewards.T, weights)
        terminal = self.terminal_values() if self.stage == rollouts.horizon else None
        if terminal is not None:
            terminal = terminal.to(rewards.dtype)
            require_finite(terminal[None], "the terminal value", self.stage)
            self._returns = self._returns + rollouts.discount**self.stage * terminal
        returns = self._returns if self.ended else None
        return Chunk(
            first,
            self._first_episode,
            bins,
            signals,
            torch.stack(columns),
            entries,
            rewards,
            alive,
            terminal,
            returns,
        )
