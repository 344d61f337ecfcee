"""Copying the teacher into trees, by DAgger: on its own states, a table learns the teacher's choice."""

from collections.abc import Iterator
from math import ceil, log2

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.feature_pruning import without_features
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.learned_cells.tree_builder import TreeBuilder
from mempi_torch.learned_cells.trees import Trees
from mempi_torch.simulation.closed_loop import Choice

MODE, MEAN = "mode", "mean"
_SKETCH_CELLS = 64  # for each actuator
_LEAST_GAIN = 3e-4  # a split must win back this share of what the table still loses
_SPARE_DEPTH = 2  # beyond that of a balanced tree; the depth sets the time of a step on the robot
_POINTS_PER_WEIGHT = 24
_JITTER = 0.35  # standard deviations; see `LearnerConfig.jittered_share`


def preferences(teacher: Teacher, features: Tensor, target: str) -> Tensor:
    """What each command is worth to a copy, as [N, actuators, A].

    `mode` is the teacher's likeliest command. Take the square root of the logit gap, so that confident states
    far from the goal do not dominate the loss.
    `mean` is the command nearest to the teacher's average. Where any command would do, the mode flips between
    the extremes, while the mean is the smooth feedback law that the random choices add up to.
    """
    logits, places = teacher.logits(features), teacher.actor.places
    if target == MODE:
        return -(logits.amax(1, keepdim=True) - logits + 1).sqrt().permute(2, 0, 1).contiguous()
    mean = (logits.softmax(1) * places).sum(1, keepdim=True)
    return (mean - places).abs_().neg_().permute(2, 0, 1).contiguous()


def network_choice(teacher: Teacher, target: str) -> Choice:
    """The teacher as a deterministic policy."""
    return lambda features: preferences(teacher, features, target).argmax(2)


class Distillation:
    """points: [N, features], where the copies should agree with the teacher."""

    def __init__(self, teacher: Teacher, experience: Experience, points: Tensor) -> None:
        self._teacher, self._experience, self._points = teacher, experience, points
        self._actuators, self._config = len(experience.counts), experience.config
        self._blank = Trees.blank(points.shape[1], self._actuators, points.device)

    def round(
        self, tables: dict[str, Trees], target: str, done: int, budget: int
    ) -> tuple[list[Trees], bool]:
        """Copies, the largest first, and whether a later round may have more cells.

        tables: the `best` and the `largest` of the `done` rounds before.
        """
        top = min(budget, self._config.first_cells * self._actuators * 2**done)
        if top >= self._config.fewest_grown * self._actuators:
            return self._ladder(
                tables.get("largest", self._blank), target, top, self._config.sizes
            ), top < budget
        # Which of so few cells' many arrangements works is a matter of luck, so several are tried.
        starts = [self._blank, tables["best"]] if done else [self._blank]
        return [
            t for start in starts for way in (MEAN, MODE) for t in self._ladder(start, way, top, 2)
        ], False

    def sketch(self, budget: int) -> Trees:
        return self._ladder(self._blank, MODE, min(budget, _SKETCH_CELLS * self._actuators), 1)[0]

    def with_fewer_filters(self, trees: Trees, target: str) -> list[Trees]:
        filters, features = len(self._experience.rollouts.interface.filters), self._points.shape[1]
        shares = (0.6, 0.3, 0) if self._config.few_rivals else (0.7, 0.5, 0.35, 0.2, 0)
        optional = torch.arange(features, device=self._points.device) >= features - filters
        counts = sorted({round(filters * share) for share in shares}, reverse=True)
        return self.without(trees, target, optional, counts)

    def without(self, trees: Trees, target: str, optional: Tensor, counts: list[int]) -> list[Trees]:
        """See `without_features`."""
        points, gains = self._lessons(trees.cells, target)
        return list(
            without_features(trees, points, gains, optional, counts, self._experience.shared("splits"))
        )

    def _ladder(self, start: Trees, target: str, top: int, rungs: int) -> list[Trees]:
        """Ever smaller trees, from `top` cells down, grown from `start` and then pruned in turn."""
        sizes = [max(self._actuators, round(top * self._config.size_ratio**k)) for k in range(rungs)]
        grown = self._grown(start, target, max(top, self._config.fewest_grown * self._actuators))
        return list(_pruned(grown, sizes))

    def _grown(self, start: Trees, target: str, cells: int) -> TreeBuilder:
        points, gains = self._lessons(cells, target)
        builder, most = (
            TreeBuilder(start, points, gains, self._experience.shared("splits")),
            float(gains.amax(2).sum()),
        )
        builder.choose()
        builder.refine()
        builder.prune(_LEAST_GAIN * (most - builder.total))
        deepest = ceil(log2(cells / self._actuators)) + _SPARE_DEPTH
        while builder.grow(cells, deepest, _LEAST_GAIN * (most - builder.total)):
            builder.refine()
        return builder

    def _lessons(self, cells: int, target: str) -> tuple[Tensor, Tensor]:
        """(standardised points, their gains), enough for a table of so many cells."""
        features, standard = self._points.shape[1], self._teacher.standard
        most = self._config.points
        count = min(max(cells * (features + 1) * _POINTS_PER_WEIGHT, most // 4), most)
        points = self._experience.thinned(self._points, count // min(2, self._actuators))
        scaling, jittered = (
            standard.scaling.first(features),
            points[: round(self._config.jittered_share * len(points))],
        )
        draws = torch.randn(jittered.shape, generator=self._experience.shared("shake"), device=points.device)
        if len(standard.matrix):  # filters are moved as they vary together
            draws = draws @ torch.linalg.inv_ex(standard.matrix).inverse
        jittered += draws * _JITTER * scaling.spread.T
        return scaling.points(points), preferences(self._teacher, points, target)


def _pruned(builder: TreeBuilder, sizes: list[int]) -> Iterator[Trees]:
    made = 0
    for size in sizes:
        while builder.cells > size:
            builder.shrink(max(size, builder.cells * 3 // 5))
            builder.refine()
        if builder.cells != made:
            made = builder.cells
            yield builder.trees
