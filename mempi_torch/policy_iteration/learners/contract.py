"""What every algorithm provides to the training loop."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from math import inf
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from mempi_torch.policy.tree import Tree
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.devices import generator_for
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.runtime.threads import threads_for
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.rollouts import Chunk
from mempi_torch.simulation.score import Score, score_table

Metrics = dict[str, float]
MAX_ROBUST = 4


@dataclass(frozen=True)
class Settings:
    """The settings that all algorithms share.

    episodes: collected in each iteration, over all ranks.
    iterations: None lets the algorithm decide when to stop.
    scoring_episodes: greedy episodes on which each iterate is scored, to keep the best.
    cells: the most cells of a learned table. None leaves it to the learner.
    minutes: the wall-clock budget of the whole training, earlier parts of a resumed run included.
    switch_cost: the reward that training gives up at each step that changes a command.
    smooth: for learned cells, the share of the return, counted from a random policy's, that may be given up
        for calmer commands.
    robust: how much doubt training adds to the simulator. None lets the trainer choose.
    learner: for learned cells, the fields of `LearnerConfig` that the user set.
    """

    epsilon: float = 0.5
    episodes: int = 2000
    iterations: int | None = None
    scoring_episodes: int = 500
    seed: int = 0
    stationary: bool = False
    cells: int | None = None
    minutes: float | None = None
    switch_cost: float = 0.0
    smooth: float = 0.01
    robust: float | None = None
    learner: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(0 <= self.epsilon <= 1, f"epsilon must be from 0 to 1, not {self.epsilon}")
        require(
            self.minutes is None or 0 < self.minutes < inf, f"minutes must be above 0, not {self.minutes}"
        )
        require(0 <= self.switch_cost < 1e30, f"switch_cost must be 0 or more, not {self.switch_cost}")
        require(0 <= self.smooth <= 1, f"smooth must be from 0 to 1, not {self.smooth}")
        require(
            self.robust is None or 0 <= self.robust <= MAX_ROBUST,
            f"robust must be from 0 to {MAX_ROBUST}, not {self.robust}",
        )
        for name, least in (("episodes", 1), ("iterations", 1), ("scoring_episodes", 2), ("cells", 1)):
            value = getattr(self, name)
            require(value is None or value >= least, f"{name} must be at least {least}, not {value}")


@dataclass(frozen=True)
class NoOptions:
    pass


class Diagnosis(NamedTuple):
    """What training learned that bears on the verdict.

    taught: the return of a finished teacher while it chose at random. needs_memory: filters would help.
    growing: the readings that the table leans on, although they only grow.
    """

    taught: float = -inf
    needs_memory: bool = False
    growing: Sequence[str] = ()


class Outlook(NamedTuple):
    """iterations: a guess at those to come, with the present one. share: of that one that is done, or 0."""

    iterations: int
    phase: str = ""
    share: float = 0.0


class Learner(ABC):
    """One algorithm at work on one problem.

    Options: a dataclass of the algorithm's own settings, the keys under `algo`.
    stored: the attributes that make up a checkpoint, beyond those here: tensors, numbers, strings,
        and lists and dicts of them. An iteration must replace these and never change them in place, as
        the loop holds on to the last iteration's in case the next is interrupted.
    table: [T or 1, columns], the entries of the policy to export: the best so far.
    converged: set when further iterations are pointless. With `iterations` given, a learner that
        `samples` runs on regardless.
    out_of_time: `minutes` is used up. It is looked at between iterations, so a learner whose iterations
        are long should watch `seconds_left`, or `time_is_up()` if its ranks must act alike.
    on_chunk: is shown every chunk of episodes that `collect` gathers.
    """

    Options: ClassVar[type] = NoOptions
    stored: ClassVar[tuple[str, ...]] = ()
    samples: ClassVar[bool] = True
    learns_cells: ClassVar[bool] = False

    def __init__(
        self, problem: Problem, settings: Settings, options: Any = None, ranks: Ranks | None = None
    ) -> None:
        self.problem, self.settings, self.ranks = problem, settings, ranks or Ranks()
        self.options = self.Options() if options is None else options
        rows = 1 if settings.stationary else problem.horizon
        if not self.learns_cells:
            for key in ("cells", "learner"):
                require(
                    not getattr(settings, key),
                    f"{key} needs a learned sensor, and this env's bins are all declared; use Sensor.learned",
                )
            problem.interface.require_table_fits(rows)
        columns = 0 if self.learns_cells else problem.interface.columns
        self.table = torch.zeros(rows, columns, dtype=torch.int64, device=problem.device)
        self.iteration = self.simulator_steps = 0
        self.converged = False
        self.on_chunk: Callable[[Chunk], None] | None = None
        self.start_clock(0.0)

    def start_clock(self, spent: float) -> None:
        """Count `minutes` from now, less the seconds already `spent`."""
        budget = inf if self.settings.minutes is None else 60 * self.settings.minutes
        self._deadline = time.perf_counter() + budget - spent
        self.out_of_time = self.iteration > 0 and spent >= budget

    @property
    def seconds_left(self) -> float:
        """Of `minutes`, by this rank's clock. inf without a budget."""
        return max(0.0, self._deadline - time.perf_counter())

    def time_is_up(self) -> bool:
        """The same answer on all ranks, which must all ask."""
        return self.settings.minutes is not None and any(self.ranks.gather(self.seconds_left == 0))

    @abstractmethod
    def iterate(self) -> Metrics:
        """Do iteration number `self.iteration`, counted from 0. Returns values to plot, by tag."""

    def step(self) -> Metrics:
        with threads_for(self.problem.is_large(self.settings.episodes)):
            metrics = self.iterate()
        self.iteration += 1
        if self.settings.minutes is not None:
            self.out_of_time = self.time_is_up()
            # A rank that left by its own clock would leave the others waiting for its next answer.
            self.converged = any(self.ranks.gather(self.converged))
        return metrics

    @property
    def finished(self) -> bool:
        return self.out_of_time or self.completed

    @property
    def completed(self) -> bool:
        """Whether more time would add no iteration."""
        limit = self.settings.iterations
        if limit is None:
            return self.converged
        return self.iteration >= limit or (self.converged and not self.samples)

    @property
    def has_table(self) -> bool:
        """Whether `deployed` costs nothing."""
        return True

    def deployed(self) -> tuple[Tensor, Tree | None]:
        """The table to export, and the tree that finds its cells if they are learned."""
        return self.table, None

    def seen(self) -> Tensor | None:
        """[rows or 1, columns] bool, the cells that training met. None: those reachable in the model."""
        return None

    def details(self) -> dict[str, Any]:
        """Additions to summary.json."""
        return {}

    def diagnosis(self) -> Diagnosis:
        return Diagnosis()

    def outlook(self) -> Outlook:
        """Another thread may ask this in the middle of an iteration."""
        return Outlook(getattr(self.options, "patience", 1))

    @property
    def to_save_memory(self) -> str:
        """The settings that help when memory has run out."""
        return "a lower batch or horizon, or fewer bins"

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._stored_names()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self._stored_names():
            setattr(self, name, state[name])

    def _stored_names(self) -> tuple[str, ...]:
        return ("table", "iteration", "simulator_steps", "converged", *self.stored)

    def generator(self, *purpose: object) -> torch.Generator:
        """A random stream of this seed and rank, for one purpose."""
        return generator_for(self.problem.device, self.settings.seed, self.ranks.rank, *purpose)

    def collect(self, behaviour: Behaviour, with_states: bool = False) -> Iterator[Chunk]:
        """This rank's share of the iteration's episodes. Pass their summed `Score` to `total`."""
        episodes = self.ranks.share(self.settings.episodes)
        generator = self.generator("collect", self.iteration)
        for chunk in self.problem.rollouts.chunks(behaviour, episodes, generator, with_states):
            if self.on_chunk is not None:
                self.on_chunk(chunk)
            yield chunk

    def score(self, table: Tensor) -> Score:
        """Greedy episodes. Every iterate meets the same random numbers, which sharpens comparisons."""
        episodes = self.ranks.share(self.settings.scoring_episodes)
        return self.total(score_table(self.problem.rollouts, table, episodes, self.generator("score")))

    def total(self, own: Score) -> Score:
        """Add up all ranks' scores, and book their steps."""
        total = sum((Score(**part) for part in self.ranks.gather(asdict(own))), Score())
        self.simulator_steps += total.steps
        return total
