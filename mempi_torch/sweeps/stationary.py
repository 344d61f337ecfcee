"""One rule for all stages.

Changing a cell now changes every stage at once, so the greedy step of Algorithm 1 is only a first-order
guess. Several shortened versions of that step are evaluated together, and one is taken only if it helps.
"""

import torch
from torch import Tensor

from mempi_torch.sweeps.dynamics import Dynamics
from mempi_torch.sweeps.sweep import Sweep, greedy

_UNREACHED = 1e-9  # expected visits below which a cell is taken to have no bearing on the return
_BATCH_COST = 2e7  # work, in the units of `Dynamics.cost`, that one batch of candidates may take
_RESTART_WORK, _STAGE_OVERHEAD = 4e8, 2e5  # in the same units
SETTLING_STEPS = 100


def summed_values(sweep: Sweep) -> tuple[Tensor, Tensor]:
    """Σₜ discountᵗ Pr(o) Q̄ₜ(o, a), the return's gradient in a shared rule; and each cell's visits."""
    dynamics = sweep.dynamics
    values = sum(
        dynamics.discount**t * sweep.observation_values(t).nan_to_num(neginf=-1e30)
        for t in range(dynamics.horizon)
    )
    visits = sum(stage.observation_mass(sweep.mass(t)) for t, stage in enumerate(dynamics.stages))
    assert isinstance(values, Tensor) and isinstance(visits, Tensor)
    return values, visits


def projected(sweep: Sweep) -> Tensor:
    """The rule, [columns], that best stands in for the first table of `sweep`."""
    return summed_values(sweep)[0][:, :, 0].argmax(1)


def improved(
    dynamics: Dynamics, rule: Tensor, steps: int, generator: torch.Generator
) -> tuple[Tensor, float]:
    """Up to `steps` accepted steps from `rule`, [columns]. Returns the rule and its return."""
    width = _width(dynamics)
    value = None
    for _ in range(steps):
        sweep = Sweep(dynamics, [rule[:, None]] * dynamics.horizon)
        value = float(sweep.returns())
        candidates = _candidates(dynamics, rule, *summed_values(sweep), width, generator)
        best, which = dynamics.returns([candidates]).max(0)
        rounding = 100 * dynamics.tolerance * abs(value)
        if float(best) >= value - rounding:
            rule = candidates[:, which].contiguous()
        if float(best) <= value + rounding:
            break
        value = float(best)
    return rule, float(dynamics.returns([rule[:, None]])) if value is None else value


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


def best_from(
    dynamics: Dynamics, starts: list[Tensor], steps: int, generator: torch.Generator
) -> tuple[Tensor, float]:
    """`improved`, from the best of `starts`."""
    best = int(dynamics.returns([torch.stack(starts, 1)]).argmax())
    return improved(dynamics, starts[best], steps, generator)


def restarts(dynamics: Dynamics) -> float:
    """How many calls of `restarted` make one unit of effort."""
    return min(60.0, _RESTART_WORK / (dynamics.cost * _width(dynamics) + _STAGE_OVERHEAD * dynamics.horizon))


def restarted(
    dynamics: Dynamics, best: Tensor, value: float, generator: torch.Generator
) -> tuple[Tensor, float]:
    """The better of `best` and what `improved` makes of it once a random share of its cells is redrawn."""
    draws = torch.rand(len(best) + 1, generator=generator, device=best.device)
    redrawn = torch.randint(dynamics.entries, best.shape, generator=generator, device=best.device)
    found = improved(
        dynamics, torch.where(draws[1:] < 0.1 + draws[0], redrawn, best), SETTLING_STEPS, generator
    )
    return found if found[1] > value else (best, value)


def _width(dynamics: Dynamics) -> int:
    return max(6, min(256, dynamics.columns * dynamics.entries + 8, int(_BATCH_COST / dynamics.cost)))
