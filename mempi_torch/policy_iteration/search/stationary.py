"""One rule for all stages.

Changing a cell now changes every stage at once, so the greedy step of Algorithm 1 is only a first-order
guess. Several shortened versions of that step are evaluated together, and one is taken only if it helps.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from mempi_torch.policy_iteration.improvement import greedy
from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.search.chains import Chains
from mempi_torch.policy_iteration.sweep import Sweep

_UNREACHED = 1e-9  # expected visits below which a cell is taken to have no bearing on the return
# In the units of `Dynamics.cost`, of which a core does about 1.6e9 a second:
_BATCH_COST = 2e7  # a batch of candidates then takes about as long as the calls into torch do anyway
_STAGE_OVERHEAD = 2e5  # those calls, for one stage
_RESTART_WORK = 4e8  # for the first step of each restart, so that one unit of effort takes a second or two
_CHAIN_GAIN = 8  # about how many times faster a step is on chains
SETTLING_STEPS = 100  # a guard; climbs settle in about ten


def summed_values(sweep: Sweep) -> Tensor:
    """Σₜ discountᵗ Pr(o) Q̄ₜ(o, a), the return's gradient in a shared rule."""
    dynamics = sweep.dynamics
    terms = (
        dynamics.discount**t * sweep.observation_values(t).nan_to_num(neginf=-1e30)
        for t in range(dynamics.horizon)
    )
    return reduce(torch.add, terms)


def projected(sweep: Sweep) -> Tensor:
    """The rule, [columns], that best stands in for the first table of `sweep`."""
    return summed_values(sweep)[:, :, 0].argmax(1)


class StationarySearch:
    """Improves rules, each [columns]. Methods give a rule and its return.

    in_time: is asked before each step.
    """

    def __init__(self, dynamics: Dynamics, in_time: Callable[[], bool] = lambda: True) -> None:
        self._dynamics, self._chains, self._in_time = dynamics, Chains.of(dynamics), in_time
        self._width = max(
            6, min(256, dynamics.columns * dynamics.entries + 8, int(_BATCH_COST / dynamics.cost))
        )

    @property
    def restarts(self) -> float:
        """How many calls of `restarted` make one unit of effort."""
        step = self._dynamics.cost * self._width + _STAGE_OVERHEAD * self._dynamics.horizon
        return min(60.0, _RESTART_WORK / step * (1 if self._chains is None else _CHAIN_GAIN))

    def returns(self, rules: Tensor) -> Tensor:
        """rules: [columns, B]."""
        return self._dynamics.returns([rules]) if self._chains is None else self._chains.returns(rules)

    def best_from(self, starts: list[Tensor], steps: int, generator: torch.Generator) -> tuple[Tensor, float]:
        """`improved`, from the best of `starts`."""
        return self.improved(starts[int(self.returns(torch.stack(starts, 1)).argmax())], steps, generator)

    def improved(self, rule: Tensor, steps: int, generator: torch.Generator) -> tuple[Tensor, float]:
        """Up to `steps` accepted steps from `rule`."""
        value = None
        for _ in range(steps):
            if not self._in_time():
                break
            value, values, visits = self._gradient(rule[:, None])
            candidates = _candidates(self._dynamics, rule, values, visits, self._width, generator)
            best, which = self.returns(candidates).max(0)
            rounding = 100 * self._dynamics.tolerance * abs(value)
            if float(best) >= value - rounding:
                rule = candidates[:, which].contiguous()
            if float(best) <= value + rounding:
                break
            value = float(best)
        return rule, float(self.returns(rule[:, None])) if value is None else value

    def restarted(self, best: Tensor, value: float, generator: torch.Generator) -> tuple[Tensor, float]:
        """The better of `best` and what `improved` makes of it with a random share of its cells redrawn."""
        draws = torch.rand(len(best) + 1, generator=generator, device=best.device)
        redrawn = torch.randint(self._dynamics.entries, best.shape, generator=generator, device=best.device)
        found = self.improved(
            torch.where(draws[1:] < 0.1 + draws[0], redrawn, best), SETTLING_STEPS, generator
        )
        return found if found[1] > value else (best, value)

    def _gradient(self, rule: Tensor) -> tuple[float, Tensor, Tensor]:
        """The rule's return, its `summed_values`, and each cell's visits."""
        if self._chains is not None:
            return self._chains.summed_values(rule)
        sweep, stages = Sweep(self._dynamics, [rule] * self._dynamics.horizon), self._dynamics.stages
        visits = torch.stack([stage.observation_mass(sweep.mass(t)) for t, stage in enumerate(stages)]).sum(0)
        return float(sweep.returns()), summed_values(sweep), visits


def _candidates(
    dynamics: Dynamics, rule: Tensor, values: Tensor, visits: Tensor, width: int, generator: torch.Generator
) -> Tensor:
    """[columns, at most width]: the greedy step on ever fewer cells, then single changes of any kind."""
    target = greedy(values, rule[:, None], dynamics.tolerance)[:, 0]
    values, reached = values[:, :, 0], visits[:, 0] > _UNREACHED
    rule = torch.where(reached, rule, target)
    gains = values - values.gather(1, rule[:, None])
    order = gains.gather(1, target[:, None])[:, 0].argsort(descending=True, stable=True)
    changing = int((target != rule).sum())
    sizes = sorted({round(changing ** (k / 3)) for k in range(4)} | {(changing + 1) // 2})
    masks = [order.argsort() < size for size in sizes]
    masks += list(torch.rand(max(1, width // 8), len(rule), generator=generator, device=rule.device) < 0.3)
    steps = torch.where(torch.stack(masks, 1), target[:, None], rule[:, None])

    # The least unpromising single changes: one that loses to first order can still gain.
    gains = gains.scatter(1, rule[:, None], -torch.inf).masked_fill_(~reached[:, None], -torch.inf).view(-1)
    count = max(0, min(width - steps.shape[1], int(gains.isfinite().sum())))
    changes = gains.topk(count).indices
    singles = rule[:, None].repeat(1, count)
    singles[changes // dynamics.entries, torch.arange(count, device=rule.device)] = changes % dynamics.entries
    return torch.cat([steps, singles], 1)
