"""Judging a finished table. Each finding is one sentence, with the likely cause and the remedy."""

from collections.abc import Iterator, Sequence
from math import hypot
from typing import Any

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy_iteration.learners.contract import Diagnosis
from mempi_torch.policy_iteration.learners.endurance import STRETCH, Endurance
from mempi_torch.simulation.checks.blow_ups import BlowUps
from mempi_torch.simulation.open_loop import OpenLoop
from mempi_torch.simulation.score import PRIZE, Endings, Score

_EARLY = 0.1  # the share of episodes that may end early without a word
_RISING = 1.2  # a last reward of so many times the usual marks a reward that leads towards the end
_AT_ONCE = 1.5  # steps
_FAR_BEHIND = 0.08  # of the return above that of random commands
_THIN_GAINS, _THIN_DELAY, _THIN_LOAD = (0.9, 1.15), 0.5, 0.02  # what a real robot would soon exceed
_SLIGHT = 0.02  # of the spread between the table, a held command and random ones


def on_endings(score: Score, endings: Endings, baseline: OpenLoop, horizon: int) -> Iterator[str]:
    """An episode has reached a goal if it ends with a prize, or ends a cost that blind commands do not."""
    share, length = len(endings.lasts) / score.episodes, score.steps / score.episodes
    usual, last = endings.usual(score), sum(endings.lasts) / max(len(endings.lasts), 1)
    ending = f"{share:.0%} of episodes end early, and they last {length:.3g} of {horizon:,} steps on average"
    if length < _AT_ONCE < horizon / 10 and baseline.always_ends:
        yield (
            f"{ending}, whatever the commands; check that the time step is in seconds, and that the starts "
            "lie within the limits that end an episode, in the same units"
        )
    elif share <= _EARLY or length >= horizon or last > PRIZE * abs(usual):
        return
    elif last > _RISING * usual > 0:
        yield (
            f"{ending}, and the last step earns more than the others, {last:.3g} against {usual:.3g}; unless "
            "ending is the goal, check the reward's sign, since training seeks the highest"
        )
    elif usual > 0:
        yield (
            f"{ending}; the commands may be too weak, too coarse or too slow for some starts, or the "
            "readings too poor, so check their units and limits, and the range of the starts"
        )
    elif usual < 0 and baseline.always_ends and share > 0.5:
        yield (
            f"{ending}, because ending pays: a step earns {usual:.3g}, and an ended episode earns 0; unless "
            "ending is the goal, check the reward's sign, and add a constant that makes a good step's reward "
            "positive, or charge for the end"
        )


def on_holding(score: Score, baseline: OpenLoop, actuators: list[Actuator], cut_short: bool) -> Iterator[str]:
    returns = score.mean, baseline.held, baseline.random
    noise = hypot(score.standard_error, baseline.error)
    if score.mean - baseline.held > noise + _SLIGHT * (max(returns) - min(returns)):
        return
    pairs = zip(actuators, baseline.commands, strict=True)
    held = ", ".join(f"{a.name} at {a.describe_value(a.values.index(value))}" for a, value in pairs)
    if cut_short:
        cause = "training was stopped early, so give it more iterations or minutes"
    elif max(returns) - min(returns) <= 3 * noise:
        cause = (
            "random commands earn the same, so they hardly reach the reward: check that step uses them, that "
            "they are strong enough and in its units, and that the reward depends on the state"
        )
    else:
        cause = (
            "check the reward's sign and that it depends on the state, that each sensor reads the right "
            "quantity, and that the commands are strong enough to reach the goal; if the goal is far, reward "
            "getting nearer, or give exploring_starts"
        )
    earned = f"the table earns {score.mean:.4g}"
    yield f"{earned}, no more than holding {held}, which earns {baseline.held:.4g}; {cause}"


def on_teacher(
    score: Score, baseline: OpenLoop, diagnosis: Diagnosis, phases: dict[str, float], has_filters: bool
) -> Iterator[str]:
    """phases: `return_by_phase`, which is empty on declared bins."""
    if not phases:
        return
    network, table, taught = phases["network"], list(phases.values())[-1], diagnosis.taught
    best = max(network, taught)
    far = _FAR_BEHIND * (best - baseline.random) + 2 * score.ci95
    learned = best - baseline.held > far
    if learned and taught - max(network, table) > 3 * far:
        yield (
            f"the teacher earns {taught:.4g} only by acting at random, and the table {table:.4g}, so the "
            "readings lack something that the task needs, such as a speed; "
            + ("add a sensor for it" if has_filters else "train with memory=filters")
        )
    elif diagnosis.needs_memory:
        yield (
            "the readings hide much that the reward depends on, such as a speed or a late command, and past "
            "readings reveal it; train with memory=filters"
        )
    if learned and network - table > far:
        yield (
            f"the table earns {table:.4g}, well below the {network:.4g} of its teacher, whose choices it "
            "cannot follow; allow more cells and iterations, or try another seed"
        )


def on_endurance(endurance: Endurance | None, growing: Sequence[str]) -> Iterator[str]:
    """growing: the readings that the table leans on, although they seem only to grow.

    One that settles slowly looks the same within the horizon, so a table that lasts is not blamed for it.
    """
    if growing and (endurance is None or (endurance.fails and not endurance.settles)):
        yield (
            f"the table leans on {', '.join(map(repr, growing))}, which only grows, so it will drift on a "
            "robot that runs for longer; give it the change instead, or declare the reading as an angle "
            "with `wrap`"
        )
    if endurance is None or not endurance.fails:
        return
    lasting, early, late = endurance[:3]
    if endurance.falls:
        symptom = f"{1 - lasting:.0%} of the episodes that reach the horizon end within {STRETCH} horizons"
    else:
        symptom = f"a step earns {early:.3g} at the horizon, but {late:.3g} within {STRETCH} horizons"
    if endurance.falls and endurance.settles:
        cause = (
            "nothing drifts, so a rare push or burst of noise knocks it over: make the commands stronger or "
            "the control period shorter, or check that the disturbances are no larger than your robot's"
        )
    else:
        cause = (
            "something drifts, such as a speed or a position, so make the reward mind it and give it a "
            "sensor, or train with a longer horizon"
        )
    yield f"the table does not last: {symptom}; {cause}"


def on_margins(
    margins: dict[str, Any], words: dict[str, str], robust: float, interface: Interface
) -> Iterator[str]:
    """words: the margins in the user's units."""
    weakest, strongest = margins["gain"] or (0, _THIN_GAINS[1])
    is_thin = {
        "gain": weakest > _THIN_GAINS[0] or strongest < _THIN_GAINS[1],
        "delay": margins["gain"] is not None and margins["delay"] < _THIN_DELAY,
        "load": margins["load"] is not None and margins["load"] < _THIN_LOAD,
    }
    if not any(is_thin.values()):
        return
    if interface.is_learned and robust < 1:
        remedy = "train with robust=1"
    elif interface.is_learned and not interface.filters:
        remedy = "train with memory=filters, by which the table can allow for a robot that differs"
    elif is_thin["delay"]:
        remedy = "shorten the control period, or measure the robot's delay and put it into the simulator"
    elif interface.is_learned:
        remedy = "give it stronger commands or a sensor for what they do, or fit the simulator to a log"
    else:
        remedy = "give the motor's parameters a range in randomize.parameters, or fit the simulator to a log"
    thin = " and ".join(f"a {name} of {words[name]}" for name, holds in is_thin.items() if holds)
    yield f"thin margins: the table bears only {thin}, and real robots differ by more; {remedy}"


def on_blow_ups(blow_ups: BlowUps) -> Iterator[str]:
    if blow_ups.count:
        yield (
            f"the simulator ended {blow_ups.count:,} episodes with NaN or infinity in {blow_ups.steps:,} "
            "steps, and they count as failures; smaller physics steps or limits on the forces may prevent "
            "that"
        )
