"""What is fitted: the plant behind a delay, on the log's own clock."""

from collections.abc import Callable
from copy import copy
from math import ceil

import torch
from torch import Tensor

from mempi_torch.runtime.errors import require
from mempi_torch.sysid.fitting.differences import periods_of, shortest
from mempi_torch.sysid.fitting.plant import Plant
from mempi_torch.sysid.fitting.recording import Recording, Segments, can_mix
from mempi_torch.sysid.fitting.sampled_states import Moves

# From states [C, S, D] and the number of a row, to the next states and the errors of its readings [C, S, K].
Advance = Callable[[Tensor, int], tuple[Tensor, Tensor]]
# A candidate holds the places of the P parameters in their ranges, and then these. All but the last, which
# counts the delay's whole steps, run from 0 to 1. TIMING is the share of the clock's jitter that is real.
TIMING, FRACTION, WHOLE = -3, -2, -1


class Model:
    """scales: [D], the spread of each state variable, or 0 for a constant, a counter or a mode.

    settling: the steps in which a segment finds its state. They are not scored.
    nudge: the step of finite differences, as a share of a range or a scale.
    blends: whether a delay between whole steps can mix two commands. Indices cannot be mixed.
    as_given: the candidate with the env's own parameters, and no delay.
    own_drift, own_noise: [D] and [K], the deviations of the randomness that the simulator has already.
    """

    def __init__(self, plant: Plant, recording: Recording, moves: Moves) -> None:
        self.plant, self.recording, self.moves = plant, recording, moves
        self.state_periods = periods_of(moves.state, moves.next_state)
        seen = periods_of(moves.readings, moves.next_readings)
        self.periods = recording.periods.where(recording.periods > 0, seen)
        state, readings = plant.predicted(moves)
        whole = (state == state.round()).all(0) | (moves.next_state == moves.next_state[0]).all(0)
        self.scales = moves.next_state.std(0).where(~whole, 0)
        require(
            bool(self.scales.any()),
            f"{type(plant.simulator).__name__} has no continuous state, so it cannot be fitted",
        )
        self.spread = recording.spread.maximum(1e-3 * moves.next_readings.std(0)).clamp(min=1e-12)
        self.settling = ceil(int((self.scales > 0).sum()) / len(recording.sensors)) + 2
        self.nudge = 5e-4 if plant.dtype == torch.float64 else 4e-3
        self.blends = can_mix(plant.simulator)
        drift = shortest(moves.next_state - state, self.state_periods).nan_to_num()
        noise = shortest(moves.next_readings - readings, self.periods).nan_to_num()
        real = drift.std(0) > 1e-5 * self.scales.where(self.scales > 0, torch.inf)
        if real.any():
            noise = noise - drift[:, real] @ torch.linalg.lstsq(drift[:, real], noise).solution
        self.as_given = torch.cat([plant.ranges.places(plant.nominal), state.new_tensor([0.5, 0, 0])])
        self.own_drift, self.own_noise = drift.std(0).where(real, 0), noise.std(0)

    def on(self, recording: Recording) -> "Model":
        """The same, for other rows."""
        other = copy(self)
        other.recording = recording
        return other

    def lead(self, delay: float) -> int:
        """The rows after a gap in which commands from before it may still arrive."""
        return ceil(delay / self.recording.substeps)

    def delay(self, candidate: Tensor) -> float:
        return float(candidate[WHOLE] + candidate[FRACTION] * self.blends)

    def advancing(self, candidates: Tensor, segments: Segments) -> Advance:
        """candidates: [C, P + 3]."""
        recording, rows = self.recording, segments.rows
        values = self.plant.ranges.values(candidates[:, :TIMING])
        stepper = self.plant.with_values(values.repeat_interleave(len(segments), 0))
        substeps, measured = recording.substeps, recording.readings[rows.T + 1]
        timing, fraction = candidates[:, TIMING, None], candidates[:, FRACTION, None, None] * self.blends
        # The commands that arrive in each step of the simulator: [steps, C, S, A].
        due = (rows.T[:, None] * substeps + torch.arange(substeps)[:, None]).flatten(0, 1)
        sent = due[:, None] - candidates[:, WHOLE, None].long()
        newer, older = (recording.commands[(sent - k).clamp(min=0) // substeps] for k in (0, 1))
        arriving, first_stages = newer + fraction * (older - newer), recording.stages[rows.T]
        ticks = (1 + recording.slowness[rows.T][:, None]) * (1 + timing * recording.jitter[rows.T][:, None])
        on_time = not recording.slowness.any() and not recording.jitter.any()
        low, high = self.moves.state.amin(0), self.moves.state.amax(0)

        def stepped(state: Tensor, commands: Tensor, stage: int, length: Tensor | None) -> Tensor:
            state, commands = state.flatten(0, 1), commands.flatten(0, 1)
            result = torch.cat(stepper(state, commands, stage, length), 1)
            if not result.sum().isfinite():  # an estimate can leave the physics, as with a level below 0
                inside = torch.cat(stepper(state.nan_to_num().clamp(low, high), commands, stage, length), 1)
                result = result.where(result.isfinite().all(1, keepdim=True), inside)
            return result.view(len(candidates), len(segments), -1)

        def staged(
            state: Tensor, commands: Tensor, stages: Tensor, length: Tensor | None = None
        ) -> list[Tensor]:
            if self.plant.simulator.time_invariant:
                return list(stepped(state, commands, 0, length).tensor_split([state.shape[2]], 2))
            first, *others = stages.unique().tolist()
            result = stepped(state, commands, first, length)
            for stage in others:
                result = stepped(state, commands, stage, length).where((stages == stage)[:, None], result)
            return list(result.tensor_split([state.shape[2]], 2))

        def advance(state: Tensor, step: int) -> tuple[Tensor, Tensor]:
            tick = ticks[step, :, :, None]
            length = tick.flatten() if not on_time and self.plant.stretches else None
            for substep in range(substeps):
                commands, stages = arriving[step * substeps + substep], first_stages[step] + substep
                if not on_time and length is None:  # a longer tick is a part of a step, and then a whole one
                    move = shortest(staged(state, commands, stages)[0] - state, self.state_periods)
                    state = state + move * (self.scales > 0) * (tick - 1)
                state, readings = staged(state, commands, stages, length)
            return state, shortest(measured[step] - readings, self.periods)

        return advance

    def unaided(self, candidates: Tensor, segments: Segments, state: Tensor) -> Tensor:
        """The errors [C, S, L, K] of predictions from `state` [C, S, D], which see no further reading."""
        advance, errors = self.advancing(candidates, segments), []
        for step in range(int(segments.steps.max())):
            state, error = advance(state, step)
            errors.append(error)
        return torch.stack(errors, 2).where(segments.live[:, :, None], 0)
