"""Episodes that run side by side without a pause: where one ends, another begins."""

from __future__ import annotations

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.cells.traits import Traits
from mempi_torch.declarations.binning import wrapped
from mempi_torch.simulation.contract import Step
from mempi_torch.simulation.guard import blaming, require_numbers
from mempi_torch.simulation.rollouts import Rollouts

Choice = Callable[[Tensor], Tensor]  # features [B, F] to actions [B, actuators]
_GLIMPSES = 11  # steps of a segment whose situations are kept
_LONGEST_WAIT = 4  # times its usual length that a segment may last, while ended episodes wait for the rest


class Situations(NamedTuple):
    """All that the next step depends on, for B episodes.

    history: [B, lags + 1, readings], the newest first. inputs: [B, C], what a critic sees: the features,
    the true state and, where episodes keep in step, the share of the horizon that has passed.
    """

    state: Tensor
    history: Tensor
    inputs: Tensor

    def rows(self, chosen: Tensor) -> Situations:
        return Situations(*(part[chosen] for part in self))

    def replaced(self, where: Tensor, others: Situations) -> Situations:
        return Situations(
            torch.where(where[:, None], others.state, self.state),
            torch.where(where[:, None, None], others.history, self.history),
            torch.where(where[:, None], others.inputs, self.inputs),
        )

    @staticmethod
    def joined(parts: list[Situations]) -> Situations:
        return Situations(*map(torch.cat, zip(*parts, strict=True)))


class Segment(NamedTuple):
    """L steps in each of B slots.

    inputs, following: [L, B, C], before and after the step. actions: [L, B, actuators]. The rest are [L, B].
    ended: nothing follows the step. over: the slot's next step belongs to another episode.
    valid: the step happened. ages: the steps before it in its episode. earned: the episode's return so far.
    """

    inputs: Tensor
    following: Tensor
    actions: Tensor
    rewards: Tensor
    ended: Tensor
    over: Tensor
    valid: Tensor
    ages: Tensor
    earned: Tensor

    def tally(self) -> Tensor:
        """[B, 2], the summed return of the episodes that each slot finished, and their number."""
        finished = self.over & self.valid
        return torch.stack([self.earned.where(finished, 0).sum(0), finished.sum(0)], 1)


class Streams:
    """B slots, all of which begin at `reset`.

    An episode that ends is replaced from `spares` where the simulator can be stepped from any state, and by
    the simulator's own `restart` where it has one. Otherwise it waits until all can be reset together.

    starts: a stock of situations from `reset` and, in its second half, from `exploring_starts`.
    visited: some of the situations that the latest segment met.
    """

    now: Situations
    _alive: Tensor
    _ages: Tensor
    _earned: Tensor

    def __init__(self, rollouts: Rollouts, traits: Traits, slots: int, generator: torch.Generator) -> None:
        self.slots, self.steps = slots, 0
        self._rollouts, self._traits, self._generator = rollouts, traits, generator
        self._simulator, self._name = rollouts.simulator, type(rollouts.simulator).__name__
        interface = rollouts.interface
        place = {sensor.name: k for k, sensor in enumerate(interface.inputs)}
        self._sources = [
            (place[s.change_of or s.name], s.lag if s.change_of else 0) for s in interface.sensors
        ]
        self._depth = 1 + max(lag for _, lag in self._sources)
        self._nobody = torch.zeros(slots, dtype=torch.bool, device=rollouts.device)
        self._stage = 0
        if traits.roams:  # first, since `reset` may draw parameters that belong to the latest batch
            size = min(4 * slots, rollouts.batch)
            self.starts = Situations.joined([self._begin(way, size) for way in ("reset", "exploring_starts")])
        self._reset()
        self.spares = self.visited = self.now.rows(self._alive)

    def drawn_starts(self, exploring: Tensor) -> Situations:
        """One for each slot. exploring: [B] bool, where it may come from `exploring_starts`."""
        half, generator = len(self.starts.state) // 2, self._generator
        rows = torch.randint(2 * half, (self.slots,), generator=generator, device=generator.device)
        return self.starts.rows(torch.where(exploring, rows, rows % half))

    def move(self, where: Tensor, others: Situations) -> None:
        """Begin new episodes from `others`, in the slots that `where` marks."""
        self.now = self.now.replaced(where, others)
        self._ages, self._earned = self._ages.masked_fill(where, 0), self._earned.masked_fill(where, 0)

    def run(self, choose: Choice, length: int) -> Segment:
        """About `length` steps for each slot."""
        rows: list[Segment] = []
        visited, wanted = [], self.steps + length * self.slots
        with blaming(f"{self._name}.step"):
            while self.steps < wanted and len(rows) < _LONGEST_WAIT * length:
                rows.append(self._step(choose))
                if (len(rows) - 1) % ceil(length / _GLIMPSES) == 0:
                    visited.append(self.now.rows(self._alive))
        self.visited = Situations.joined(visited)
        return self._checked(Segment(*map(torch.stack, zip(*rows, strict=True))))

    def typical(self) -> Tensor:
        """[3, sensors], a low, the median and a high signal among `visited`."""
        pairs = zip(self._rollouts.interface.sensors, self._signals(self.visited.history), strict=True)
        ranked = torch.stack([wrapped(sensor, signal) for sensor, signal in pairs], 1).sort(0).values
        return ranked[[round(share * (len(ranked) - 1)) for share in (0.01, 0.5, 0.99)]]

    def _step(self, choose: Choice) -> Segment:
        rollouts, before, ages, valid = self._rollouts, self.now, self._ages, self._alive
        actions = choose(before.inputs[:, : self._traits.features])
        step = self._simulator.step(before.state, rollouts.commands(actions), self._stage, self._generator)
        assert step.reward is not None
        self._stage += not self._traits.roams
        self.steps += int(valid.count_nonzero()) if self._traits.in_step else self.slots
        history = step.readings.float()[:, None]
        history = history if self._depth == 1 else torch.cat([history, before.history[:, :-1]], 1)
        self.now, self._ages = self._situations(step.state, history), ages + 1
        rewards, ended = step.reward.float(), self._nobody if step.terminated is None else step.terminated
        if self._traits.in_step and self._stage == rollouts.horizon:
            if (final := self._simulator.terminal_value(step.state)) is not None:
                rewards = rewards + rollouts.discount * final.float().view(-1).masked_fill(ended, 0)
            ended = ~self._nobody
        over = ended | (self._ages >= rollouts.horizon)
        self._earned = self._earned + (
            rewards if rollouts.discount == 1 else rewards * rollouts.discount**ages
        )
        row = Segment(
            before.inputs, self.now.inputs, actions, rewards, ended, over, valid, ages, self._earned
        )
        if bool(over.any()):
            self._replace(over)
        return row

    def _replace(self, over: Tensor) -> None:
        if self._traits.roams:
            self.move(over, self.spares)
        elif not self._traits.in_step:
            self.move(over, self._first(self._simulator.restart(over, self._generator)))  # type: ignore[attr-defined]
        else:
            self._alive = self._alive & ~over
            if not bool(self._alive.any()):
                self._reset()

    def _reset(self) -> None:
        self._stage = 0
        self.now, self._alive = self._begin("reset", self.slots), ~self._nobody
        self._ages, self._earned = self._nobody.long(), self._nobody.float()

    def _begin(self, way: str, episodes: int) -> Situations:
        with blaming(f"{self._name}.{way}"):
            return self._first(getattr(self._simulator, way)(episodes, self._generator))

    def _first(self, step: Step) -> Situations:
        return self._situations(step.state, step.readings.float()[:, None].repeat(1, self._depth, 1))

    def _signals(self, history: Tensor) -> list[Tensor]:
        now = history[:, 0].unbind(1)
        return [now[k] - history[:, lag, k] if lag else now[k] for k, lag in self._sources]

    def _situations(self, state: Tensor, history: Tensor) -> Situations:
        parts = [self._rollouts.features(self._signals(history)), state.float()]
        if self._traits.in_step:
            parts.append(torch.full_like(parts[0][:, :1], self._stage / self._rollouts.horizon))
        return Situations(state, history, torch.cat(parts, 1))

    def _checked(self, segment: Segment) -> Segment:
        """Refuse what is not finite, and blank whatever follows an episode's end."""
        idle = ~segment.valid
        segment = segment._replace(
            inputs=segment.inputs.masked_fill_(idle[..., None], 0),
            following=segment.following.masked_fill_((idle | segment.ended)[..., None], 0),
            rewards=segment.rewards.masked_fill_(idle, 0),
            over=segment.over | idle,
        )
        names = self._traits.input_names
        require_numbers(segment.inputs, names, segment.ages)
        require_numbers(segment.following, names, segment.ages + 1)
        require_numbers(segment.rewards[..., None], ["the reward"], segment.ages)
        return segment
