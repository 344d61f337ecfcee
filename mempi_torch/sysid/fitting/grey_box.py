"""The grey-box model that is fitted: the plant behind a delay, on the log's own clock."""

from collections.abc import Callable
from copy import copy
from math import ceil

import torch
from torch import Tensor

from mempi_torch.runtime.errors import require
from mempi_torch.sysid.fitting.differences import periods_of, perturbed, wrapped
from mempi_torch.sysid.fitting.plant import Plant
from mempi_torch.sysid.fitting.recording import Recording, Segments, can_mix

# From states [C, S, D] and the number of a row, to the next states and the errors of its readings [C, S, K].
Predictor = Callable[[Tensor, int], tuple[Tensor, Tensor]]
# A candidate holds the places of the P parameters in their ranges, and then these. All but the last, which
# counts the delay's whole steps, run from 0 to 1. TIMING is the share of the clock's jitter that is real.
TIMING, FRACTION, WHOLE = -3, -2, -1


class GreyBox:
    """scales: [D], the spread of each state variable, or 0 for a constant, a counter or a mode.

    settling: the steps in which a segment finds its state. They are not scored.
    epsilon: the step of finite differences, as a share of a range or a scale.
    max_delay: the longest delay to try, in steps.
    can_mix: whether a delay between whole steps can mix two commands. Indices cannot be mixed.
    nominal: the candidate with the env's own parameters, and no delay.
    own_process_noise, own_sensor_noise: [D] and [K], the deviations of the simulator's own randomness.
    """

    def __init__(self, plant: Plant, recording: Recording) -> None:
        self.plant, self.recording, visited = plant, recording, plant.visited
        self.max_delay = 0
        self.state_periods = periods_of(visited.state, visited.next_state)
        seen = periods_of(visited.readings, visited.next_readings)
        self.periods = recording.periods.where(recording.periods > 0, seen)
        state, readings = plant.predicted().tensor_split([visited.state.shape[1]], 1)
        whole = (state == state.round()).all(0) | (visited.next_state == visited.next_state[0]).all(0)
        self.scales = visited.next_state.std(0).where(~whole, 0)
        require(
            bool(self.scales.any()),
            f"{type(plant.simulator).__name__} has no continuous state, so it cannot be fitted",
        )
        self.spread = recording.spread.maximum(1e-3 * visited.next_readings.std(0)).clamp(min=1e-12)
        self.settling = ceil(int((self.scales > 0).sum()) / len(recording.sensors)) + 2
        self.epsilon = 5e-4 if plant.dtype == torch.float64 else 4e-3
        self.can_mix = can_mix(plant.simulator)
        drift = wrapped(visited.next_state - state, self.state_periods).nan_to_num()
        noise = wrapped(visited.next_readings - readings, self.periods).nan_to_num()
        real = drift.std(0) > 1e-5 * self.scales.where(self.scales > 0, torch.inf)
        if real.any():
            noise = noise - drift[:, real] @ torch.linalg.lstsq(drift[:, real], noise).solution
        self.nominal = torch.cat([plant.ranges.places(plant.nominal), state.new_tensor([0.5, 0, 0])])
        self.own_process_noise, self.own_sensor_noise = drift.std(0).where(real, 0), noise.std(0)

    def on(self, recording: Recording) -> "GreyBox":
        """The same, for other rows."""
        other = copy(self)
        other.recording = recording
        return other

    def lead(self, delay: float) -> int:
        """The rows after a gap in which commands from before it may still arrive."""
        return ceil(delay / self.recording.substeps)

    def delay(self, candidate: Tensor) -> float:
        return float(candidate[WHOLE] + candidate[FRACTION] * self.can_mix)

    def with_delays(self, candidates: Tensor, delays: range, fraction: float = 0.0) -> Tensor:
        """[C × delays, P + 3]: each of `candidates` with each whole number of steps, and `fraction` more."""
        result = candidates.view(-1, 1, candidates.shape[-1]).repeat(1, len(delays), 1)
        result[:, :, FRACTION], result[:, :, WHOLE] = fraction, torch.tensor(delays)
        return result.flatten(0, 1)

    def best_delay(self, candidates: Tensor, costs: Callable[[Tensor], Tensor]) -> Tensor:
        """The cheapest of `candidates` with any whole delay. Its fraction cannot take it past `max_delay`."""
        tried = self.with_delays(candidates, range(self.max_delay + 1))
        best = tried[costs(tried).argmin()]
        if self.can_mix and best[WHOLE] == self.max_delay:
            best[FRACTION], best[WHOLE] = 1, self.max_delay - 1
        return best

    def predictor(self, candidates: Tensor, segments: Segments) -> Predictor:
        """candidates: [C, P + 3]."""
        recording, rows = self.recording, segments.rows
        values = self.plant.ranges.values(candidates[:, :TIMING])
        stepper = self.plant.with_values(values.repeat_interleave(len(segments), 0))
        substeps, measured = recording.substeps, recording.readings[rows.T + 1]
        timing, fraction = candidates[:, TIMING, None], candidates[:, FRACTION, None, None] * self.can_mix
        # The commands that arrive in each step of the simulator: [steps, C, S, A].
        due = (rows.T[:, None] * substeps + torch.arange(substeps)[:, None]).flatten(0, 1)
        sent = due[:, None] - candidates[:, WHOLE, None].long()
        newer, older = (recording.commands[(sent - k).clamp(min=0) // substeps] for k in (0, 1))
        arriving, first_stages = newer + fraction * (older - newer), recording.stages[rows.T]
        ticks = (1 + recording.slowness[rows.T][:, None]) * (1 + timing * recording.jitter[rows.T][:, None])
        on_time = not recording.slowness.any() and not recording.jitter.any()
        low, high = self.plant.visited.state.amin(0), self.plant.visited.state.amax(0)

        def at_stage(state: Tensor, commands: Tensor, stage: int, length: Tensor | None) -> Tensor:
            state, commands = state.flatten(0, 1), commands.flatten(0, 1)
            result = stepper(state, commands, stage, length)
            if not result.sum().isfinite():  # an estimate can leave the physics, as with a level below 0
                inside = stepper(state.nan_to_num().clamp(low, high), commands, stage, length)
                result = result.where(result.isfinite().all(1, keepdim=True), inside)
            return result.view(len(candidates), len(segments), -1)

        def staged(state: Tensor, commands: Tensor, stages: Tensor, length: Tensor | None) -> list[Tensor]:
            first, *others = [0] if self.plant.simulator.time_invariant else stages.unique().tolist()
            result = at_stage(state, commands, first, length)
            for stage in others:
                result = at_stage(state, commands, stage, length).where((stages == stage)[:, None], result)
            return list(result.tensor_split([state.shape[2]], 2))

        def advance(state: Tensor, step: int) -> tuple[Tensor, Tensor]:
            tick = ticks[step, :, :, None]
            length = tick.flatten() if not on_time and self.plant.variable_step else None
            for substep in range(substeps):
                commands, stages = arriving[step * substeps + substep], first_stages[step] + substep
                if not on_time and length is None:  # a longer tick is a part of a step, and then a whole one
                    move = wrapped(staged(state, commands, stages, None)[0] - state, self.state_periods)
                    state = state + move * (self.scales > 0) * (tick - 1)
                state, readings = staged(state, commands, stages, length)
            return state, wrapped(measured[step] - readings, self.periods)

        return advance

    def free_run(self, candidates: Tensor, segments: Segments, state: Tensor) -> Tensor:
        """The errors [C, S, L, K] of predictions from `state` [C, S, D], which see no further reading."""
        advance, errors = self.predictor(candidates, segments), []
        for step in range(int(segments.steps.max())):
            state, error = advance(state, step)
            errors.append(error)
        return torch.stack(errors, 2).where(segments.live[:, :, None], 0)

    def perturbed_runs(self, candidate: Tensor, count: int, segments: Segments, starts: Tensor) -> Tensor:
        """`free_run` with the candidate's first `count` entries, and then the start, each `perturbed`.

        starts: [S, D]. Returns [1 + 2 (count + D), S, L, K].
        """
        shifts = perturbed(candidate.new_zeros(count + len(self.scales)), self.epsilon)
        candidates = candidate.repeat(len(shifts), 1)
        candidates[:, :count] += shifts[:, :count]
        errors = self.free_run(candidates, segments, starts + (shifts[:, count:] * self.scales)[:, None])
        return extrapolated(errors, candidates)


def extrapolated(results: Tensor, candidates: Tensor) -> Tensor:
    """The results at `perturbed` candidates, with a one-sided difference at the end of a range.

    A candidate beyond the end was simulated at the end, which would make the slope there look flat. So its
    result is continued in a straight line from the other side.
    """
    outside = ((candidates < 0) | (candidates > 1))[..., :TIMING]
    outside = (outside & (candidates != candidates[0])[..., :TIMING]).any(-1)
    opposite = torch.cat([results[:1], results[1:].roll(len(results) // 2, 0)])
    return results.index_put((outside,), (2 * results[0] - opposite)[outside])
