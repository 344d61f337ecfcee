"""Which commands a simulator can take besides the listed ones, and how lively its readings are, by trial."""

import warnings
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.sensors import inputs_of
from mempi_torch.runtime.constant import Constant, shortest
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import MempiError
from mempi_torch.simulation.commands import CommandLists
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.episodes import Episodes, Move, started

_EPISODES = 8
_STEPS = 3, 12, 80  # of a trial: the longer ones only where a late command has not yet shown
_LEVELS = 7  # commands that are tried from one listed value to the next
_MOST_JUMPS = 2  # between two listed values, where the simulator indexes by its commands or compares them
_FARTHEST = 5.0  # times its reach, the farthest from its pivot that a command is ever taken
_SETTLED = 0.1  # of the span of its commands, within which a servo ends
_NOISE_EPISODES, _NOISE_STEPS = 32, 16


class Drive(NamedTuple):
    """What may be done to one actuator's commands.

    is_smooth: values between the listed ones mean something. Otherwise its commands can only be late.
    pivot: the command that a gain leaves alone: 0, or the middle of a list that does not reach 0.
    reach: the farthest that a listed command lies from the pivot. low, high: what it can be given.
    follows: for a servo, the reading that settles at its command. That is then the pivot of a gain, so that
        the servo gets stiffer or softer and still goes where it is sent.
    """

    is_smooth: bool
    pivot: float
    reach: float
    low: float
    high: float
    follows: int | None


class Ports(NamedTuple):
    """drives: for each actuator. paces: for each reading, its mean change in a step under random commands."""

    drives: Sequence[Drive]
    paces: Sequence[float]


@torch.inference_mode()
def ports_of(simulator: Simulator, device: torch.device) -> Ports:
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
        drives = [_drive(simulator, k, device) for k in range(len(simulator.actuators))]
        return Ports(drives, _paces(simulator, device))


def _drive(simulator: Simulator, k: int, device: torch.device) -> Drive:
    """A command never crosses 0 if the list does not, and never leaves a list that does not reach 0.

    Nor does it leave the list of a simulator that keeps its state, such as a Gymnasium action space.
    """
    actuator = simulator.actuators[k]
    low, high = min(actuator.values), max(actuator.values)
    pivot = 0.0 if low <= 0 <= high else (low + high) / 2
    reach, steps = max(high - pivot, pivot - low), _steps_to_follow(simulator, k, actuator, device)
    is_smooth = steps > 0

    def limit(end: float) -> float:
        may_try = is_smooth and end and not pivot and not simulator.keeps_state
        return (
            end * _FARTHEST
            if may_try and _held(simulator, k, end * _FARTHEST, steps, device) is not None
            else end
        )

    ends = limit(low), limit(high)
    return Drive(is_smooth, pivot, reach, *ends, _followed(simulator, k, device) if is_smooth else None)


def clips_commands(simulator: Simulator, ports: Ports, device: torch.device) -> bool:
    """Whether an actuator's highest command does as much as a higher one, which hides a stronger motor."""
    for k, (actuator, drive) in enumerate(zip(simulator.actuators, ports.drives, strict=True)):
        if not drive.is_smooth or (top := max(actuator.values)) <= 0:
            continue
        if drive.high == top:
            return True
        listed, beyond = (
            _held(simulator, k, level, min(_STEPS[1], simulator.horizon), device)
            for level in (top, drive.high)
        )
        if listed and beyond and torch.allclose(listed.state, beyond.state):
            return True
    return False


def _steps_to_follow(simulator: Simulator, k: int, actuator: Actuator, device: torch.device) -> int:
    """The steps within which most of the state follows the command little by little. 0 if it does not.

    That is tried across the widest gap in its list, or where nothing moves there, across the outer ones.
    """
    is_index = simulator.keeps_state and list(actuator.values) == list(range(len(actuator.values)))
    if actuator.labels or len(actuator.values) < 2 or is_index:
        return 0
    gaps = list(pairwise(sorted(actuator.values)))
    gaps = list(dict.fromkeys([max(gaps, key=lambda gap: gap[1] - gap[0]), gaps[-1], gaps[0]]))
    for gap, steps in product(gaps, sorted({min(steps, simulator.horizon) for steps in _STEPS})):
        levels, traces = torch.linspace(*gap, _LEVELS, device="cpu"), []
        for level in levels.tolist():
            if (last := _held(simulator, k, level, steps, device)) is None:
                return 0
            traces.append(last.state.cpu().double().nan_to_num(0, 0, 0))
        states = torch.stack(traces)
        is_copy = (states == levels[:, None, None]).all(0)  # as in a queue of late commands
        rounding = 1e-3 * (states.amax(0) - states.amin(0)) + 3e-7 * states.abs().amax(0)
        moves = (states.diff(dim=0).abs() > rounding).sum(0).masked_fill(is_copy, 0).amax(0)
        if moves.any():
            return steps * (int((moves > _MOST_JUMPS).sum()) >= int((moves > 0).sum()) / 2)
    return 0


def _followed(simulator: Simulator, k: int, device: torch.device) -> int | None:
    """The reading in the actuator's own unit that settles at each of two commands, if there is one."""
    actuator, inputs = simulator.actuators[k], inputs_of(simulator.sensors)
    alike = [
        j
        for j, sensor in enumerate(inputs)
        if actuator.unit and sensor.unit == actuator.unit and not sensor.wrap
    ]
    low, span, misses = min(actuator.values), max(actuator.values) - min(actuator.values), []
    for level in (low + span / 4, low + span * 3 / 4) if alike else ():
        if (last := _held(simulator, k, level, min(_STEPS[-1], simulator.horizon), device)) is None:
            return None
        misses.append((last.readings[:, alike].cpu() - level).abs().median(0).values / span)
    worst = torch.stack(misses).amax(0).tolist() if alike else []
    return next((j for j, miss in zip(alike, worst, strict=True) if miss < _SETTLED), None)


def _held(simulator: Simulator, k: int, level: float, steps: int, device: torch.device) -> Move | None:
    """The last of some steps in which actuator k is held at `level`.

    None if the simulator refuses that, or turns it into NaN.
    """
    generator, count = generator_for(device, "held"), min(_EPISODES, simulator.max_batch or _EPISODES)
    commands = torch.tensor([[min(a.values, key=abs) for a in simulator.actuators]] * count, device=device)
    commands[:, k] = level
    episodes = Episodes(simulator, started(simulator, count, generator).state, generator)
    try:
        *_, last = episodes.run(lambda _: commands.float(), range(steps))
    except MempiError:
        return None
    numbers = torch.cat([last.state.float(), last.readings.float(), last.reward.float()[:, None]], 1)
    return last if numbers.isfinite().all(1).any() else None


def _paces(simulator: Simulator, device: torch.device) -> list[float]:
    inputs = inputs_of(simulator.sensors)
    generator, lists = generator_for(device, "paces"), CommandLists(simulator.actuators)
    count = min(_NOISE_EPISODES, simulator.max_batch or _NOISE_EPISODES)
    start = started(simulator, count, generator)
    episodes, before = Episodes(simulator, start.state, generator), start.readings.float().clone()
    periods, changes = Constant([sensor.period if sensor.wrap else 0.0 for sensor in inputs]), []
    for move in episodes.run(
        lambda _: lists.random(count, generator), range(min(_NOISE_STEPS, simulator.horizon))
    ):
        change, before = (
            shortest(move.readings.float() - before, periods).abs(),
            move.readings.float().clone(),
        )
        changes.append(change if move.acted is None else change.where(move.acted[:, None], torch.nan))
    means = torch.cat(changes).nan_to_num(torch.nan, torch.nan).nanmean(0).nan_to_num().tolist()
    return [mean if sensor.count is None else 0.0 for sensor, mean in zip(inputs, means, strict=True)]
