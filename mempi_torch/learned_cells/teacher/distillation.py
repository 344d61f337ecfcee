"""Copying the teacher into trees, by DAgger: on its own states, a table learns the teacher's choice."""

from collections.abc import Iterator
from math import ceil, log2

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import POINTS, Experience
from mempi_torch.learned_cells.feature_pruning import without_features
from mempi_torch.learned_cells.networks.scaling import Scaling
from mempi_torch.learned_cells.teacher.ppo import Teacher
from mempi_torch.learned_cells.tree_builder import TreeBuilder
from mempi_torch.learned_cells.trees import Trees, following
from mempi_torch.simulation.closed_loop import Choice

MODE, MEAN, ITSELF = "mode", "mean", "itself"
_FIRST_CELLS = 32  # for each actuator; each later round doubles them
FEWEST_GROWN = 24  # cells for each actuator; a smaller tree is better pruned from this than grown directly
_LEAST_GAIN = 3e-4  # a split must win back this share of what the table still loses
_SPARE_DEPTH = 2  # beyond that of a balanced tree; the depth sets the time of a step on the robot
_POINTS_PER_WEIGHT = 24
_SHAKE = 0.35  # standard deviations; see `Hyperparameters.shaken`


def preferences(teacher: Teacher, features: Tensor, target: str) -> Tensor:
    """What each command is worth to a copy, as [N, actuators, A].

    `mode` is the teacher's likeliest command. The square root of the logit gap keeps confident states far
    from the goal from dominating the loss.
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
        self._actuators, self._slow = len(experience.counts), experience.can.keeps_state
        self._blank = Trees.blank(points.shape[1], self._actuators, points.device)

    def round(
        self, tables: dict[str, Trees], target: str, done: int, budget: int
    ) -> tuple[list[Trees], bool]:
        """Copies, the largest first, and whether a later round may have more cells.

        tables: the `best` and the `largest` of the `done` rounds before.
        """
        top = min(budget, _FIRST_CELLS * self._actuators * 2 ** (done + 2 * self._slow))
        if top >= FEWEST_GROWN * self._actuators:
            return self._ladder(
                tables.get("largest", self._blank), target, top, 3 if self._slow else 5
            ), top < budget
        # Which of so few cells' many arrangements works is a matter of luck, so several are tried.
        starts = [self._blank, tables["best"]] if done else [self._blank]
        return [
            t for start in starts for way in (MEAN, MODE) for t in self._ladder(start, way, top, 2)
        ], False

    def sketch(self, budget: int) -> Trees:
        return self._ladder(self._blank, MODE, min(budget, 2 * _FIRST_CELLS * self._actuators), 1)[0]

    def _ladder(self, start: Trees, target: str, top: int, rungs: int) -> list[Trees]:
        """Ever smaller trees, from `top` cells down, grown from `start` and then pruned in turn."""
        sizes = [max(self._actuators, round(top * (0.5 if self._slow else 0.66) ** k)) for k in range(rungs)]
        return list(_pruned(self._grown(start, target, max(top, FEWEST_GROWN * self._actuators)), sizes))

    def with_fewer_filters(self, trees: Trees, target: str) -> list[Trees]:
        filters, features = len(self._experience.rollouts.interface.filters), self._points.shape[1]
        shares = (0.6, 0.3, 0) if self._slow else (0.7, 0.5, 0.35, 0.2, 0)
        optional = torch.arange(features, device=self._points.device) >= features - filters
        return self.without(
            trees, target, optional, sorted({round(filters * share) for share in shares})[::-1]
        )

    def without(self, trees: Trees, target: str, optional: Tensor, counts: list[int]) -> list[Trees]:
        """target: may also be `ITSELF`, for a table that has moved on from its teacher."""
        points, gains = self._lessons(trees.cells, MEAN if target == ITSELF else target)
        if target == ITSELF:
            plain = Scaling(torch.zeros_like(points[:1].T), torch.ones_like(points[:1].T))
            places = self._teacher.actor.places[..., 0].expand_as(gains)
            gains = -(places - places.gather(2, following([trees], plain)(points)[..., None])).abs()
        return list(
            without_features(trees, points, gains, optional, counts, self._experience.shared("splits"))
        )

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
        count = min(max(cells * (features + 1) * _POINTS_PER_WEIGHT, POINTS // 4), POINTS)
        points = self._experience.thinned(self._points, count // min(2, self._actuators))
        scaling, shaken = (
            standard.scaling.first(features),
            points[: round(self._teacher.tuning.shaken * len(points))],
        )
        draws = torch.randn(shaken.shape, generator=self._experience.shared("shake"), device=points.device)
        if len(standard.matrix):  # filters are shaken as they vary together
            draws = draws @ torch.linalg.inv_ex(standard.matrix).inverse
        shaken += draws * _SHAKE * scaling.spread.T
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
