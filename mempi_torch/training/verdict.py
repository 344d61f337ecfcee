"""Judging a finished table. Each finding is one sentence, with the likely cause and the remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import hypot

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy_iteration.learners.contract import Diagnosis
from mempi_torch.policy_iteration.learners.endurance import STRETCH, Endurance
from mempi_torch.simulation.checks.blow_ups import BlowUps
from mempi_torch.simulation.open_loop import OpenLoop
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.simulation.score import Score

_EARLY = 0.1  # the share of episodes that may end early without a word
_PRIZE = 3  # a last reward of so many times the usual size marks a goal
_RISING = 1.2  # and one of so many times marks a reward that leads towards the end
_AT_ONCE = 1.5  # steps
_FAR_BEHIND = 0.08  # of the return above that of random commands
_SLIGHT = 0.02  # of the spread between the table, a held command and random ones


@dataclass
class Endings:
    """How episodes end early: their count and summed last reward, and the sum of all rewards."""

    count: int = 0
    last: float = 0.0
    total: float = 0.0

    def add(self, chunk: Chunk) -> None:
        self.total += float(chunk.rewards.sum())
        if chunk.alive is not None:
            endings = chunk.alive[:-1] > chunk.alive[1:]
            self.count, self.last = (
                self.count + int(endings.sum()),
                self.last + float(chunk.rewards[endings].sum()),
            )


def on_endings(score: Score, endings: Endings, baseline: OpenLoop, horizon: int) -> Iterator[str]:
    """An episode has reached a goal if it ends with a prize, or ends a cost that blind commands do not."""
    share, length = endings.count / score.episodes, score.steps / score.episodes
    usual = (endings.total - endings.last) / max(score.steps - endings.count, 1)
    last = endings.last / max(endings.count, 1)
    ending = f"{share:.0%} of episodes end early, and they last {length:.3g} of {horizon:,} steps on average"
    if length < _AT_ONCE < horizon / 10 and baseline.always_ends:
        yield (
            f"{ending}, whatever the commands; check that the time step is in seconds, and that the starts "
            "lie within the limits that end an episode, in the same units"
        )
    elif share <= _EARLY or length >= horizon or last > _PRIZE * abs(usual):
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
    if growing and (endurance is None or endurance.fails):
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
    yield (
        f"the table does not last: {symptom}; something drifts, such as a speed or a position, so make the "
        "reward mind it and give it a sensor, or train with a longer horizon"
    )


def on_blow_ups(blow_ups: BlowUps) -> Iterator[str]:
    if blow_ups.count:
        yield (
            f"the simulator ended {blow_ups.count:,} episodes with NaN or infinity in {blow_ups.steps:,} "
            "steps, and they count as failures; smaller physics steps or limits on the forces may prevent "
            "that"
        )
