"""Testing a simulator against the contract, and saying what to fix."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mempi_torch.policy.declarations.binning import Grid, Signals
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.checks.blow_ups import finite_at_ends
from mempi_torch.simulation.checks.guard import (
    ShapeError,
    blaming,
    require_bins,
    require_declarations,
    require_finite,
    require_shapes,
    require_starts_alike,
)
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import Simulator, Step, has_steady_rewards
from mempi_torch.simulation.episodes import Episodes, started, while_alive

EPISODES = 37  # unlikely to equal another size, so that swapped axes show
MAX_STEPS = 1000
_REPLAYED = 50  # steps of the runs that are compared with the first
_MOSTLY = 0.5
_GPU_ROUNDING = 1e-3


@dataclass(frozen=True)
class Finding:
    """verdict: `ok`, `warning` (training works, but probably not as meant) or `FAILED`."""

    verdict: str
    topic: str
    message: str


@dataclass(frozen=True, eq=False)
class _Trace:
    """L steps of B episodes. states, readings: [L + 1, B, *]. rewards: [L, B]. alive: [L + 1, B]."""

    states: Tensor
    readings: Tensor
    rewards: Tensor
    alive: Tensor


class _InPlaceError(MempiError):
    pass


_TOPICS = {ShapeError: "tensors", _InPlaceError: "in place"}  # failures after which nothing else is tested


def check_simulator(
    simulator: Simulator, horizon: int | None = None, device: torch.device | str = "cpu", seed: int = 0
) -> list[Finding]:
    """Run episodes of random actions, and report on each part of the contract."""
    findings: list[Finding] = []
    try:
        require_declarations(simulator)
        findings.extend(
            _Check(simulator, horizon or simulator.horizon, torch.device(device), seed).findings()
        )
    except MempiError as error:
        findings.append(Finding("FAILED", _TOPICS.get(type(error), "contract"), str(error)))
    return findings


class _Check:
    def __init__(self, simulator: Simulator, horizon: int, device: torch.device, seed: int) -> None:
        self._simulator, self._name = simulator, type(simulator).__name__
        self._interface = Interface(simulator.sensors, simulator.actuators)
        self._horizon, self._device, self._seed = horizon, device, seed
        self._stages = range(min(horizon, MAX_STEPS))

    def findings(self) -> Iterator[Finding]:
        streams = _global_streams()
        trace = self._run(self._stages)
        used = [name for name, state in _global_streams().items() if state != streams[name]]
        self._run(self._stages[:2], episodes=1)
        yield Finding(
            "ok", "tensors", f"shapes, dtypes and devices are right, in batches of {EPISODES} and 1"
        )
        yield Finding("ok", "in place", "no earlier tensor is changed")
        yield self._values(trace)
        repeatable = self._repeatability(trace, used)
        yield repeatable
        if repeatable.verdict == "ok":
            yield self._as_in_training(trace)
            yield self._time_invariance(trace)
        if self._interface.is_learned:
            yield from self._learned(trace)
            return
        yield from self._bins("sensor", self._interface.sensors, self._signals(trace), trace.alive[:-1])
        if self._simulator.state_bins:
            yield from self._bins(
                "state", self._simulator.state_bins, trace.states.unbind(2), trace.alive[:-1]
            )
        else:
            yield Finding("warning", "state bins", "there are no state_bins, so use algo=observation_only")

    def _as_in_training(self, trace: _Trace) -> Finding:
        advice = "if it uses autograd, leave out autograd=False"
        try:
            with torch.inference_mode():
                differing = _difference(trace, self._run(self._stages[:_REPLAYED]))
        except MempiError as error:
            return Finding("FAILED", "autograd", f"as training calls it, {error}; {advice}")
        if differing:
            return Finding(
                "FAILED",
                "autograd",
                f"as training calls it, {self._name} gives other {differing} than in a plain call; {advice}",
            )
        return Finding("ok", "autograd", "a step is the same in training as in a plain call")

    def _run(self, stages: Sequence[int], episodes: int = EPISODES) -> _Trace:
        """The same random numbers and actions every time, whatever the stages are called."""
        generator = generator_for(self._device, self._seed, "check")
        step, drawn = started(self._simulator, episodes, generator), self._commands(episodes)
        self._require_tensors(step, "reset")
        going, everyone = (
            Episodes(self._simulator, step.state, generator),
            step.state.new_ones(episodes).bool(),
        )
        steps, earned, alive = [_cloned(step)], [], [everyone]
        for move in going.run(lambda _: next(drawn), stages):
            earlier, step = step, Step(move.state, move.readings, move.reward, move.terminated)
            require_shapes(self._simulator, step, episodes, "step")
            self._require_tensors(step, "step")
            self._require_unchanged(earlier, steps[-1], move.state)
            rewards = while_alive(finite_at_ends(move.reward, move.terminated), move.acted)
            steps.append(_cloned(step))
            earned.append(rewards.clone())
            alive.append(everyone if going.alive is None else going.alive)
            if going.have_ended():
                break
        states, readings, *_ = zip(*steps, strict=True)
        return _Trace(*(torch.stack(part).detach() for part in (states, readings, earned, alive)))

    def _commands(self, episodes: int) -> Iterator[Tensor]:
        """Random actions, which some episodes hold for many steps, so as to reach farther."""
        generator, lists = (
            generator_for("cpu", self._seed, "check commands"),
            CommandLists(self._interface.actuators),
        )
        change, commands = torch.logspace(0, -1.3, episodes)[:, None], None
        while True:
            drawn = lists.random(episodes, generator)
            changes = torch.rand(episodes, 1, generator=generator) < change
            commands = drawn if commands is None else torch.where(changes, drawn, commands)
            yield commands.to(self._device)

    def _require_tensors(self, step: Step, method: str) -> None:
        for name, tensor in list(step._asdict().items())[: 4 if method == "step" else 2]:
            where = f"{self._name}.{method}: {name}"
            if tensor is not None and tensor.device.type != self._device.type:
                raise ShapeError(
                    f"{where} is on {tensor.device}, not {self._device}; make it on generator.device"
                )
            if tensor is not None and (
                tensor.is_complex() or tensor.dtype in (torch.float16, torch.bfloat16)
            ):
                raise ShapeError(f"{where} is {tensor.dtype}; use float32, float64 or whole numbers")

    def _require_unchanged(self, earlier: Step, copy: Step, state: Tensor) -> None:
        if (state.shape, state.dtype) != (copy.state.shape, copy.state.dtype):
            raise ShapeError(
                f"{self._name}.step turned a {copy.state.dtype} state {list(copy.state.shape)} into "
                f"{state.dtype} {list(state.shape)}; keep the shape and dtype that reset gives"
            )
        for name, now, then in zip(Step._fields, earlier, copy, strict=True):
            if now is not None and then is not None and not _same(now, then):
                raise _InPlaceError(
                    f"{self._name}.step changed the earlier {name} in place; "
                    "write x = x + y for x += y, or clone first"
                )

    def _signals(self, trace: _Trace) -> list[Tensor]:
        signals = Signals(self._interface)
        return [torch.stack(signal) for signal in zip(*map(signals.push, trace.readings), strict=True)]

    def _values(self, trace: _Trace) -> Finding:
        simulator, steps = self._simulator, len(trace.rewards)
        variables = trace.states.unbind(2)[: len(simulator.state_bins)]
        signals = self._signals(trace)
        try:
            require_bins(self._interface.sensors, signals, trace.alive, "sensor", 0)
            require_bins(simulator.state_bins, variables, trace.alive, "state variable", 0)
            for variable, values in zip(simulator.state_bins, variables, strict=False):
                require_finite(values.masked_fill(~trace.alive, 0), f"state variable {variable.name!r}", 0)
            for k, values in enumerate(trace.states.unbind(2) if self._interface.is_learned else ()):
                require_finite(values.masked_fill(~trace.alive, 0), f"column {k} of the state", 0)
            require_finite(trace.rewards, "the reward", 0)
            with blaming(f"{self._name}.terminal_value"):
                final = simulator.terminal_value(trace.states[-1])
            if final is not None:
                require(
                    isinstance(final, Tensor) and final.shape == (EPISODES,),
                    f"{self._name}.terminal_value must return None or a tensor [{EPISODES}]",
                )
                require_finite(final.masked_fill(~trace.alive[-1], 0)[None], "the terminal value", steps)
        except MempiError as error:
            return Finding("FAILED", "values", str(error))
        rewards = trace.rewards[trace.alive[:-1]].float()
        low, high, ended = float(rewards.min()), float(rewards.max()), int((~trace.alive[-1]).sum())
        return Finding(
            "ok",
            "values",
            f"no NaN in {len(rewards):,} steps; rewards from {low:.3g} to {high:.3g}; "
            f"{ended} of {EPISODES} episodes terminated within {steps:,} steps",
        )

    def _repeatability(self, trace: _Trace, used: Sequence[str]) -> Finding:
        if used:
            problem = f"{self._name} draws from the global stream of {' and '.join(used)}"
            return Finding("FAILED", "seed", f"{problem}; pass generator=generator to every random call")
        if differing := _difference(trace, self._run(self._stages[:_REPLAYED])):
            return Finding(
                "FAILED",
                "seed",
                f"the same seed gave different {differing}; draw every random number from `generator`, "
                "and let reset clear whatever an episode leaves behind",
            )
        return Finding("ok", "seed", "the same seed gives the same episodes")

    def _time_invariance(self, trace: _Trace) -> Finding:
        simulator = self._simulator
        steady_rewards = has_steady_rewards(simulator)
        if not simulator.time_invariant:
            return Finding("ok", "time", "declared to depend on the stage, so counts are not pooled")
        # From the last stage back to the first, so that even a short replay meets all parts of the horizon.
        stages = np.linspace(self._horizon - 1, 0, min(self._horizon, _REPLAYED)).round().astype(int).tolist()
        replay = self._run(stages)
        if differing := _difference(trace, replay, rewards=False):
            return Finding("FAILED", "time", f"the {differing} depend on `stage`; set time_invariant = False")
        if steady_rewards and _difference(trace, replay):
            return Finding(
                "FAILED", "time", "the rewards depend on `stage`; set time_invariant_rewards = False"
            )
        return Finding(
            "ok", "time", f"the dynamics {'and rewards ' * steady_rewards}do not depend on the stage"
        )

    @torch.inference_mode()
    def _learned(self, trace: _Trace) -> Iterator[Finding]:
        generator = generator_for(self._device, self._seed, "check")
        start = started(self._simulator, EPISODES, generator, "exploring_starts")
        require_starts_alike(self._simulator, start.state, trace.states[0])
        pairs = zip(self._interface.sensors, self._signals(trace), strict=True)
        still = [repr(sensor.name) for sensor, signal in pairs if len(signal[trace.alive].unique()) == 1]
        if still:
            yield Finding("warning", "sensors", f"{', '.join(still)} never changed, so no split may use it")
        else:
            yield Finding("ok", "sensors", "every reading varies; its cells are learned, so it needs no bins")

    def _bins(
        self, kind: str, sensors: Sequence[Sensor], signals: Sequence[Tensor], acted: Tensor
    ) -> Iterator[Finding]:
        """acted: [L, B], the moments at which an action was chosen."""
        findings = [
            finding
            for sensor, signal in zip(sensors, signals, strict=False)
            if (finding := _misfit(f"{kind} bins", sensor, signal[:-1][acted].float()))
        ]
        yield from findings or [Finding("ok", f"{kind} bins", "the values spread over their bins")]


def _misfit(topic: str, sensor: Sensor, values: Tensor) -> Finding | None:
    """Random actions can rightly drive a plant far from where its bins are fine, so that only warns."""
    values = values[values.isfinite()]
    if sensor.count is not None or not sensor.edges or not len(values):
        return None
    bins = Grid([sensor], values.device).index([values])
    shares = (torch.bincount(bins, minlength=sensor.bins) / len(bins)).tolist()
    low, high = np.quantile(values.cpu().numpy(), [0.01, 0.99])
    seen = f"its values run from {low:.3g} to {high:.3g}, and its edges from {sensor.edges[0]:.3g} to "
    seen += f"{sensor.edges[-1]:.3g}; check the unit, or move the edges"
    if sensor.wrap is None and sensor.bins > 3 and (outside := shares[0] + shares[-1]) > _MOSTLY:
        verdict = "FAILED" if outside > 0.9 else "warning"
        return Finding(
            verdict, topic, f"{sensor.name!r} is outside its edges in {outside:.0%} of steps: {seen}"
        )
    used = sum(share > 0 for share in shares)
    if used == 1 or (used == 2 and sensor.bins > 6):
        return Finding("warning", topic, f"{sensor.name!r} uses {used} of its {sensor.bins} bins: {seen}")
    return None


def _cloned(step: Step) -> Step:
    return Step._make(None if part is None else part.detach().clone() for part in step)


def _alike(one: Tensor, other: Tensor) -> bool:
    """The CPU repeats itself exactly. A GPU may round differently each time, which episodes amplify."""
    if one.device.type == "cpu" or not one.is_floating_point() or not one.numel():
        return _same(one, other)
    one, other = one.nan_to_num(0, 0, 0), other.nan_to_num(0, 0, 0)
    return bool((one - other).abs().mean() <= _GPU_ROUNDING * one.abs().mean())


def _same(one: Tensor, other: Tensor) -> bool:
    return bool(((one == other) | (one.isnan() & other.isnan())).all())


def _difference(one: _Trace, other: _Trace, rewards: bool = True) -> str | None:
    """What differs first between two runs, in the steps that both have and before their episodes end."""
    moments = min(len(one.alive), len(other.alive))
    alive = one.alive[:moments] & other.alive[:moments]
    pairs = {
        "states": (one.states[:moments][alive], other.states[:moments][alive]),
        "readings": (one.readings[:moments][alive], other.readings[:moments][alive]),
        "terminations": (one.alive[:moments], other.alive[:moments]),
    }
    if rewards:
        pairs["rewards"] = (one.rewards[: moments - 1], other.rewards[: moments - 1])
    return next((name for name, pair in pairs.items() if not _alike(*pair)), None)


def _global_streams() -> dict[str, object]:
    """The state of each random stream that a simulator might use by mistake."""
    on_gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return {
        "torch": [state.tolist() for state in (torch.get_rng_state(), *on_gpus)],
        "NumPy": [np.asarray(part).tolist() for part in np.random.get_state()],
        "Python's random": random.getstate(),
    }
