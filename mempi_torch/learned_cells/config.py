"""The settings of the learner of cells: the keys under `learner`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from math import ceil
from typing import Any

from mempi_torch.runtime.errors import require

_SHARES = ("trace", "size_ratio", "jittered_share", "close_enough", "doubt_cost")


@dataclass(frozen=True)
class LearnerConfig:
    """The defaults suit a simulator in torch. `for_slow_simulator` spends fewer steps, and more on each.

    A gain is the return above that of random commands.
    """

    # Teach: PPO trains a network.
    slots: int = 256  # episodes that run side by side
    samples: int = 8192  # steps behind one update
    epochs: int = 2  # passes over them
    minibatch: int = 1024  # samples in one gradient step
    updates: int = 10  # in one iteration, at least
    rate: float = 4e-3  # Adam's step, until annealing lowers it
    entropy: float = 0.02  # the reward for staying random while it searches
    final_entropy: float = 0.002  # and when it is annealed
    trace: float = 0.95  # λ of the returns
    patience_factor: float = 0.5  # multiplies algo.patience
    held_updates: int = 15  # in the first so many, random draws are held for many steps, to reach far

    doubt_epochs: int = 3  # at least so many passes once there is doubt
    doubt_iterations: int = 5  # by which doubt lengthens the annealing, at least
    doubt_cost: float = 0.03  # of the gain, which doubt may cost the teacher on the user's own simulator

    # Copy: DAgger fits trees to the teacher.
    points: int = 32768  # steps in one sample of episodes, and the most that splits are fitted to
    sample_slots: int = 96  # episodes that gather them side by side
    short_episodes: bool = False  # cut half of those short, so that a few long ones leave no start unseen
    first_cells: int = 32  # for each actuator; each later round doubles them
    fewest_grown: int = 24  # cells for each actuator; a smaller tree is pruned from one of this size
    sizes: int = 5  # of tree that a round tries
    size_ratio: float = 0.66  # between one and the next
    jittered_share: float = 0.0  # of the points, moved at random to stand in for rare states
    close_enough: float = 0.012  # of the gain; a table that trails its teacher by more gets more effort
    max_rounds: int = 12

    # Improve: the paper's policy iteration.
    branches: int = 12288  # rollouts behind one Q̂
    max_depth: int = 200  # steps of each, which is otherwise a tenth of the horizon
    fitted_states: int = 8192  # behind one Q̂, where the simulator cannot branch
    max_steps: int = 24

    # Judge: tables are scored on common starts.
    scoring_factor: float = 0.5  # multiplies scoring_episodes
    few_rivals: bool = False  # score fewer tables in each phase
    budget_factor: int = (
        4  # times the episodes for a table at the cell budget, whose rivals differ in rare falls
    )

    def __post_init__(self) -> None:
        for field in fields(self):
            value, key = getattr(self, field.name), f"learner.{field.name}"
            least = 1 if field.type == "int" and field.name not in ("held_updates", "doubt_iterations") else 0
            require(value >= least, f"{key} must be at least {least}, not {value}")
            require(field.name not in _SHARES or value <= 1, f"{key} must be at most 1, not {value}")
        require(self.points >= 64, f"learner.points must be at least 64, not {self.points}")
        require(self.entropy > 0, "learner.entropy must be above 0")

    @classmethod
    def for_slow_simulator(cls, horizon: int) -> LearnerConfig:
        """It cannot restart from visited states, so returns rest more on rewards than on the critic."""
        return cls(
            slots=41,
            samples=4096,
            epochs=8,
            minibatch=512,
            rate=1.2e-3,
            entropy=0.006,
            trace=min(max(1 - 15 / horizon, 0.9), 0.985),
            patience_factor=2,
            sample_slots=min(ceil(cls.points / horizon), cls.sample_slots),
            short_episodes=True,
            first_cells=128,
            sizes=3,
            size_ratio=0.5,
            jittered_share=0.2,
            scoring_factor=min(max(1000 // horizon, 1), 3),
            few_rivals=True,
        )


def chosen_config(is_slow: bool, horizon: int, overrides: Mapping[str, Any]) -> LearnerConfig:
    """The budget is chosen here, once. overrides: the keys that the user set."""
    return replace(LearnerConfig.for_slow_simulator(horizon) if is_slow else LearnerConfig(), **overrides)
