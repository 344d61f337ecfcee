"""Choosing among tables that were scored on the same episodes."""

from collections.abc import Sequence

from torch import Tensor

from mempi_torch.learned_cells.scoring import Outcomes
from mempi_torch.simulation.objective import Price

_LEAST_NOISE, _MOST_NOISE = (
    0.001,
    0.004,
)  # of the gain; what `within_noise` gives up however many episodes ran
_MANY = 200  # episodes


def merits(outcomes: Outcomes, price: Price) -> Tensor:
    """[episodes, tables], the return less the price of the changes of command."""
    return price.charged(outcomes.returns, outcomes.changes, outcomes.switches).cpu().double()


def noise_of(scores: Tensor, gain: float) -> float:
    """scores: [episodes], of one table. Its mean's standard error, kept to a small share of `gain`."""
    error = float(scores.std()) / len(scores) ** 0.5
    return min(max(error, _LEAST_NOISE * gain), _MOST_NOISE * gain)


def smallest_within_noise(scores: Tensor, sizes: Sequence[int], gain: float, spare: float = 0) -> int:
    """scores: [episodes, tables]. spare: a share of `gain` that may be given up as well."""
    best = int(scores.mean(0).argmax())
    leads, least = sure_leads(scores, best).tolist(), -noise_of(scores[:, best], gain) - spare * gain
    return min((k for k, lead in enumerate(leads) if lead >= least), key=lambda k: (sizes[k], -leads[k]))


def sure_leads(scores: Tensor, over: int = 0) -> Tensor:
    """[tables], each one's lead over one of them, less a margin for chance.

    The margin is half a standard error, and more with few episodes, which may have missed a rare failure.
    """
    leads = scores - scores[:, over, None]
    return leads.mean(0) - leads.std(0) / len(leads) ** 0.5 * (0.5 if len(leads) >= _MANY else 1.5)
