"""The first two phases of learned cells: the teacher searches, and is annealed."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, inf
from typing import Any

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.phases import ANNEAL, SEARCH, Progress, has_time_to_retry
from mempi_torch.learned_cells.teacher.hyperparameters import FAST_SIMULATOR, SLOW_SIMULATOR, for_horizon
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.learned_cells.teacher.practice import Practice, practise
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.options import StateInformedOptions
from mempi_torch.simulation.objective import Price
from mempi_torch.simulation.open_loop import open_loop

_LONGEST_SEGMENT = 100  # steps of each episode between two updates


class Teaching:
    """fallback: the teacher as it was when it last matched its record."""

    def __init__(self, experience: Experience, settings: Settings, options: StateInformedOptions) -> None:
        rollouts, ranks = experience.rollouts, experience.ranks.size
        slow = experience.can.keeps_state
        tuning = for_horizon(SLOW_SIMULATOR, rollouts.horizon) if slow else FAST_SIMULATOR
        scale = max(1, settings.episodes // Settings.episodes)
        slots = min(settings.episodes, tuning.slots * scale)
        self._slots = min(ceil(slots / ranks), rollouts.batch)
        self._length = ceil(min(tuning.samples * scale, slots * _LONGEST_SEGMENT) / (self._slots * ranks))
        self._patience, self._most = ceil(options.patience * tuning.patience), options.max_iterations
        self._seed = settings.seed
        self.teacher = Teacher(experience.loop, experience.can, tuning, experience.shared("guide"))
        self.fallback: dict[str, Any] | None = None

    def iterate(
        self,
        experience: Experience,
        before: Progress,
        price: Price,
        clock: Callable[[], float],
        time_is_up: Callable[[], bool],
    ) -> tuple[Progress, Practice]:
        """clock: gives the share of `minutes` that is gone."""
        teacher, horizon = self.teacher, experience.rollouts.horizon
        if before.floor == inf:
            random, held, *_, steps = experience.ranks.from_leader(
                list(open_loop(experience.rollouts, self._seed))
            )
            before = replace(before, floor=random, held=held)
            experience.steps += steps
        teacher.loop, teacher.lost = experience.loop, before.lost
        teacher.least, began = before.held / horizon if before.blind else None, teacher.state()

        def annealed(part: float) -> float:
            return before.annealed(part, clock())

        practice = practise(teacher, experience, self._slots, self._length, price, annealed, time_is_up)
        if (score := practice.score) is None:
            return before, practice
        error = score.standard_error if score.episodes > 1 else 0.0
        ceiling = teacher.best_reward * horizon if experience.can.restarts else -inf
        now = before.taught(score.mean, error, ceiling, self._patience, self._most, clock())
        now = replace(now, hard_starts=now.hard_starts or practice.hard_starts)
        if score.mean + error >= before.record:
            self.fallback = began
        elif now.phase != SEARCH and before.has_collapsed(score.mean, error):
            teacher.restore(self.fallback or began)
        return self._looking_further(experience, before, now, clock()), practice

    def _looking_further(
        self, experience: Experience, before: Progress, now: Progress, clock: float
    ) -> Progress:
        """Where effort costs and the reward is far off, a teacher soon learns to do nothing, and stays there.

        So a search that ends like that is made once more, blind to costs. Policy iteration brings them back
        in, since it keeps a step only if the user's own return does not fall.
        """
        gave_up = now.blind is None and now.is_idle and (before.phase, now.phase) == (SEARCH, ANNEAL)
        if not gave_up or now.spent >= self._most / 2 or not has_time_to_retry(clock):
            return now
        self.start_again(experience)
        return Progress(floor=now.floor, held=now.held, blind=True)

    def start_again(self, experience: Experience) -> None:
        """With a new network. The scaling stays until its first update, as the tables are written in it."""
        old = self.teacher
        self.teacher = Teacher(experience.loop, experience.can, old.tuning, experience.shared("again"))
        self.teacher.standard, self.fallback = old.standard, None
