"""The rollout collector of learned cells: episodes run side by side, and where one ends, another begins."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from mempi_torch.simulation.checks.blow_ups import finite_at_ends
from mempi_torch.simulation.checks.capabilities import Capabilities
from mempi_torch.simulation.checks.guard import blaming, require_numbers
from mempi_torch.simulation.closed_loop import Choice, ClosedLoop, LoopEpisodes, LoopState
from mempi_torch.simulation.episodes import Move, started

_LONGEST_WAIT = 4  # times its usual length that a segment may last, while ended episodes wait for the rest


class Segment(NamedTuple):
    """The rollout buffer: L steps in each of B slots.

    snapshots: [L, B, ...], before each step. inputs, following: [L, B, C], what a critic sees before and
    after it. actions: [L, B, actuators]. The rest are [L, B].
    changes: the size of the change of command. ended: nothing follows the step.
    over: the slot's next step belongs to another episode. valid: the step happened.
    ages: the steps before it in its episode. earned: the episode's return so far.
    """

    snapshots: LoopState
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

    _valid: Tensor
    _ages: Tensor
    _earned: Tensor

    def __init__(self, loop: ClosedLoop, can: Capabilities, slots: int, generator: torch.Generator) -> None:
        self.slots, self.steps = slots, 0
        self._loop, self._can, self._generator, self._rollouts = loop, can, generator, loop.rollouts
        self._nobody = torch.zeros(slots, dtype=torch.bool, device=generator.device)
        self.limits = self._nobody.long() + self._rollouts.horizon
        if can.restarts:  # first, since `reset` may draw parameters that belong to the latest batch
            size = min(4 * slots, self._rollouts.batch)
            self.starts = LoopState.joined([self._begin(way, size) for way in ("reset", "exploring_starts")])
        self._reset()
        self.spares = self._episodes.now.rows(self._valid)

    def drawn_starts(self, exploring: Tensor) -> LoopState:
        """One for each slot. exploring: [B] bool, where it may come from `exploring_starts`."""
        half, generator = len(self.starts.state) // 2, self._generator
        rows = torch.randint(2 * half, (self.slots,), generator=generator, device=generator.device)
        return self.starts.rows(torch.where(exploring, rows, rows % half))

    def move(self, where: Tensor, others: LoopState) -> None:
        """Begin new episodes from `others`, in the slots that `where` marks."""
        self._episodes.state, self._episodes.memory = self._episodes.now.replaced(where, others)
        self._ages, self._earned = self._ages.masked_fill(where, 0), self._earned.masked_fill(where, 0)

    def run(self, choose: Choice, length: int) -> Segment:
        """About `length` steps for each slot."""
        rows: list[tuple[Tensor, ...]] = []
        wanted = self.steps + length * self.slots
        while self.steps < wanted and len(rows) < _LONGEST_WAIT * length:
            # In lockstep the slots empty as episodes end. A GPU is asked how far only after a whole block.
            block = 1 if self._can.lockstep and self._episodes.may_ask else length
            count = min(block, self._rollouts.horizon - self._stage) if self._can.lockstep else block
            rows += self._steps(choose, count)
        return self._segment(*map(torch.stack, zip(*rows, strict=True)))

    def _steps(self, choose: Choice, count: int) -> list[tuple[Tensor, ...]]:
        episodes, rows, valid = self._episodes, [], []
        stages = [0] * count if self._can.restarts else range(self._stage, self._stage + count)
        before = episodes.state.clone(), episodes.memory  # a simulator may work in place
        for move in episodes.follow(choose, stages):
            valid.append(self._valid)
            rows.append(self._record(LoopState(*before), move))
            before = episodes.state.clone(), episodes.memory
        self._stage += count
        self.steps += int(torch.stack(valid).sum()) if self._can.lockstep else count * self.slots
        if self._can.lockstep and not bool(self._valid.any()):
            self._reset()
        return rows

    def _record(self, before: LoopState, move: Move) -> tuple[Tensor, ...]:
        """A row of the segment. Episodes that are over are then replaced."""
        episodes, discount, ages, valid = self._episodes, self._rollouts.discount, self._ages, self._valid
        rewards, ended = move.reward.float(), self._nobody if move.terminated is None else move.terminated
        if self._can.lockstep and move.stage + 1 == self._rollouts.horizon:
            if (final := episodes.terminal_values()) is not None:
                rewards = rewards + discount * final.float()
            ended = ~self._nobody
        paid = finite_at_ends(rewards, None if ended is self._nobody else ended)
        earned = self._earned + (paid if discount == 1 else paid * discount**ages)
        self._ages, self._earned, episodes.alive = ages + 1, earned, None
        over = ended | (self._ages >= self.limits)
        snapshots = before.state.T, before.memory.T, episodes.state.T.clone(), episodes.memory.T
        if not episodes.may_ask or bool(over.any()):
            self._replace(over)
        return *snapshots, episodes.actions, rewards, ended, over, valid, ages, earned

    def _replace(self, over: Tensor) -> None:
        simulator = self._loop.simulator
        if self._can.restarts:
            self.move(over, self.spares)
        elif self._can.lockstep:
            self._valid = self._valid & ~over
        else:
            with blaming(f"{type(simulator).__name__}.restart"):
                start = simulator.restart(over, self._generator)  # type: ignore[attr-defined]
            self.move(over, self._loop.start(start))

    def _reset(self) -> None:
        self._episodes = LoopEpisodes(self._loop, self._begin("reset", self.slots), self._generator)
        self._stage, self._valid = 0, ~self._nobody
        self._ages, self._earned = self._nobody.long(), self._nobody.float()

    def _begin(self, way: str, episodes: int) -> LoopState:
        return self._loop.start(started(self._loop.simulator, episodes, self._generator, way))

    def _segment(self, *parts: Tensor) -> Segment:
        """Refuse what is not finite, and blank whatever follows an episode's end."""
        before, after = LoopState(parts[0].mT, parts[1].mT), LoopState(parts[2].mT, parts[3].mT)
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
