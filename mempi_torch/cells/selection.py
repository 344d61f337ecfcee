"""Choosing among tables that were scored on the same episodes."""

from collections.abc import Sequence

from torch import Tensor

from mempi_torch.cells.scoring import Outcomes

_LEAST_NOISE, _MOST_NOISE = (
    0.001,
    0.004,
)  # of the gain; what `within_noise` gives up however many episodes ran


def merits(outcomes: Outcomes, price: float) -> Tensor:
    """[episodes, tables], the return less the price of the changes of command."""
    return (outcomes.returns - price * outcomes.changes).cpu().double()


def noise_of(scores: Tensor, gain: float) -> float:
    """scores: [episodes], of one table. Its mean's standard error, kept to a small share of `gain`."""
    error = float(scores.std()) / len(scores) ** 0.5
    return min(max(error, _LEAST_NOISE * gain), _MOST_NOISE * gain)


def smallest_within_noise(scores: Tensor, sizes: Sequence[int], gain: float) -> int:
    """scores: [episodes, tables]."""
    means = scores.mean(0).tolist()
    best = max(range(len(means)), key=means.__getitem__)
    least = means[best] - noise_of(scores[:, best], gain)
    return min((k for k, mean in enumerate(means) if mean >= least), key=lambda k: (sizes[k], -means[k]))


def sure_leads(scores: Tensor) -> Tensor:
    """[tables], each one's lead over the first, less half the standard error of that lead."""
    leads = scores - scores[:, :1]
    return leads.mean(0) - leads.std(0) / len(leads) ** 0.5 / 2
