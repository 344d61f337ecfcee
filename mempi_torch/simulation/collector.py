"""The rollout collector of learned cells: episodes run side by side, and where one ends, another begins."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.simulation.checks.blow_ups import finite_at_ends
from mempi_torch.simulation.checks.capabilities import Capabilities
from mempi_torch.simulation.checks.guard import blaming, require_numbers
from mempi_torch.simulation.closed_loop import ClosedLoop, Snapshot

Choice = Callable[[Tensor], Tensor]  # features [B, F] to actions [B, actuators]
_LONGEST_WAIT = 4  # times its usual length that a segment may last, while ended episodes wait for the rest


class Segment(NamedTuple):
    """The rollout buffer: L steps in each of B slots.

    snapshots: [L, B, ...], before each step. inputs, following: [L, B, C], what a critic sees before and
    after it. actions: [L, B, actuators]. The rest are [L, B].
    changes: the size of the change of command. ended: nothing follows the step.
    over: the slot's next step belongs to another episode. valid: the step happened.
    ages: the steps before it in its episode. earned: the episode's return so far.
    """

    snapshots: Snapshot
    inputs: Tensor
    following: Tensor
    actions: Tensor
    rewards: Tensor
    changes: Tensor
    ended: Tensor
    over: Tensor
    valid: Tensor
    ages: Tensor
    earned: Tensor

    def tally(self) -> Tensor:
        """[B, 2], the summed return of the episodes that each slot finished, and their number."""
        finished = self.over & self.valid
        return torch.stack([self.earned.where(finished, 0).sum(0), finished.sum(0)], 1)


class Collector:
    """B slots, all of which begin at `reset`.

    An episode that ends is replaced from `spares` where the simulator can restart from any state, and by the
    simulator's own `restart` where it has one. Otherwise it waits until all can be reset together.

    starts: a stock of snapshots from `reset` and, in its second half, from `exploring_starts`.
    limits: [B], the steps after which each slot's episodes are cut off.
    """

    now: Snapshot
    _alive: Tensor
    _ages: Tensor
    _earned: Tensor

    def __init__(self, loop: ClosedLoop, can: Capabilities, slots: int, generator: torch.Generator) -> None:
        self.slots, self.steps, self._stage = slots, 0, 0
        self._loop, self._can, self._generator = loop, can, generator
        self._rollouts, self._simulator = loop.rollouts, loop.simulator
        self._name = type(loop.simulator).__name__
        self._nobody = torch.zeros(slots, dtype=torch.bool, device=generator.device)
        self.limits = self._nobody.long() + self._rollouts.horizon
        # Asking whether any episode ended saves work on the CPU, but makes a GPU wait for the host.
        self._asks = generator.device.type == "cpu" or not can.restarts
        if can.restarts:  # first, since `reset` may draw parameters that belong to the latest batch
            size = min(4 * slots, self._rollouts.batch)
            self.starts = Snapshot.joined([self._begin(way, size) for way in ("reset", "exploring_starts")])
        self._reset()
        self.spares = self.now.rows(self._alive)

    def drawn_starts(self, exploring: Tensor) -> Snapshot:
        """One for each slot. exploring: [B] bool, where it may come from `exploring_starts`."""
        half, generator = len(self.starts.state) // 2, self._generator
        rows = torch.randint(2 * half, (self.slots,), generator=generator, device=generator.device)
        return self.starts.rows(torch.where(exploring, rows, rows % half))

    def move(self, where: Tensor, others: Snapshot) -> None:
        """Begin new episodes from `others`, in the slots that `where` marks."""
        self.now = self.now.replaced(where, others)
        self._ages, self._earned = self._ages.masked_fill(where, 0), self._earned.masked_fill(where, 0)

    def run(self, choose: Choice, length: int) -> Segment:
        """About `length` steps for each slot."""
        rows: list[tuple[Tensor, ...]] = []
        wanted = self.steps + length * self.slots
        with blaming(f"{self._name}.step"):
            while self.steps < wanted and len(rows) < _LONGEST_WAIT * length:
                rows.append(self._step(choose))
        return self._segment(*map(torch.stack, zip(*rows, strict=True)))

    def _step(self, choose: Choice) -> tuple[Tensor, ...]:
        rollouts, before, ages, valid = self._rollouts, self.now, self._ages, self._alive
        actions = choose(self._loop.features(before))
        kept = before.state.clone()  # a simulator may work in place
        after, rewards, ended = self._loop.advance(before, actions, self._stage, [self._generator])
        self.now, self._ages, ended = after, ages + 1, self._nobody if ended is None else ended
        self._stage += not self._can.restarts
        self.steps += int(valid.count_nonzero()) if self._can.lockstep else self.slots
        if self._can.lockstep and self._stage == rollouts.horizon:
            if (final := self._simulator.terminal_value(after.state)) is not None:
                rewards = rewards + rollouts.discount * final.float().view(-1).masked_fill(ended, 0)
            ended = ~self._nobody
        over = ended | (self._ages >= self.limits)
        paid = finite_at_ends(rewards, None if ended is self._nobody else ended)
        earned = self._earned + (paid if rollouts.discount == 1 else paid * rollouts.discount**ages)
        row = (kept.T, before.memory.T, after.state.T.clone(), after.memory.T, actions, rewards, ended, over)
        self._earned = earned
        if not self._asks or bool(over.any()):
            self._replace(over)
        return *row, valid, ages, earned

    def _replace(self, over: Tensor) -> None:
        if self._can.restarts:
            self.move(over, self.spares)
        elif not self._can.lockstep:
            self.move(over, self._loop.start(self._simulator.restart(over, self._generator)))  # type: ignore[attr-defined]
        else:
            self._alive = self._alive & ~over
            if not bool(self._alive.any()):
                self._reset()

    def _reset(self) -> None:
        self._stage = 0
        self.now, self._alive = self._begin("reset", self.slots), ~self._nobody
        self._ages, self._earned = self._nobody.long(), self._nobody.float()

    def _begin(self, way: str, episodes: int) -> Snapshot:
        with blaming(f"{self._name}.{way}"):
            return self._loop.start(getattr(self._simulator, way)(episodes, self._generator))

    def _segment(self, *parts: Tensor) -> Segment:
        """Refuse what is not finite, and blank whatever follows an episode's end."""
        before, after = Snapshot(parts[0].mT, parts[1].mT), Snapshot(parts[2].mT, parts[3].mT)
        actions, rewards, ended, over, valid, ages, earned = parts[4:]
        idle, names, horizon = ~valid, self._can.input_names, self._rollouts.horizon
        inputs, following = (
            self._loop.privileged(snapshots, (ages + later) / horizon if self._can.lockstep else None)
            for later, snapshots in enumerate((before, after))
        )
        rewards = self._rollouts.blow_ups.survived(rewards, following.sum(2), ended & valid)
        require_numbers(inputs.masked_fill_(idle[..., None], 0), names, ages)
        require_numbers(following.masked_fill_((idle | ended)[..., None], 0), names, ages + 1)
        require_numbers(rewards.masked_fill_(idle, 0)[..., None], ["the reward"], ages)
        changes = self._loop.change(before, after).masked_fill_(idle, 0)
        return Segment(
            before, inputs, following, actions, rewards, changes, ended, over | idle, valid, ages, earned
        )
