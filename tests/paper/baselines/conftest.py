"""Small models of every kind, and an evaluation of tables that shares no code with the library's."""

from dataclasses import replace
from itertools import product

import pytest
import torch

from mempi_torch import Model


def small_model(kind: str, seed: int = 0, horizon: int = 3) -> Model:
    """3 states, 2 actions, 2 observations. `file` is like a .pomdp file; `staged` varies with the stage."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def rows(*shape):
        weights = (2 * draw(*shape)).softmax(-1)
        weights[weights < 0.1] = 0
        return weights / weights.sum(-1, keepdim=True)

    model = Model(rows(3, 2, 3), rows(3, 2), draw(3, 2), rows(3), horizon, draw(3))
    if kind == "file":
        by_action = {"observations": rows(2, 3, 2), "observes_after_action": True}
        return replace(model, transitions=model.transitions.to_sparse(), discount=0.8, **by_action)
    if kind == "staged":
        staged = {"transitions": rows(horizon, 3, 2, 3), "observations": rows(horizon, 3, 2)}
        return replace(model, rewards=draw(horizon, 3, 2), discount=0.9, **staged)
    return model


def plain_return(model: Model, probabilities: torch.Tensor) -> torch.Tensor:
    """L of π(a|o), [T or 1, O, A], by carrying Pr(s, o) forward. Differentiable."""
    if model.observes_after_action:
        joint = torch.nn.functional.pad(model.start[:, None], (model.observation_count - 1, 0))
    else:
        joint = model.start[:, None] * model.observations_at(0)
    total = 0
    for t in range(model.horizon):
        flow = joint @ probabilities[t % len(probabilities)]
        total = total + model.discount**t * (flow * model.rewards_at(t)).sum()
        arrived = torch.einsum("sa,san->an", flow, model.transitions_at(t).to_dense())
        sensing = model.observations_at(min(t + 1, model.horizon - 1)).expand(model.action_count, -1, -1)
        joint = torch.einsum("an,ano->no", arrived, sensing)
        joint = torch.nn.functional.pad(joint, (0, int(model.observes_after_action)))
    return total + model.discount**model.horizon * arrived.sum(0) @ model.terminal


def brute_force(model: Model, stationary: bool = False) -> float:
    rows, one_hot = 1 if stationary else model.horizon, torch.eye(model.action_count, dtype=torch.float64)
    cells = product(range(model.action_count), repeat=rows * model.observation_count)
    tables = one_hot[torch.tensor(list(cells)).view(-1, rows, model.observation_count)]
    return float(torch.vmap(lambda table: plain_return(model, table))(tables).max())


@pytest.fixture(params=["paper", "file", "staged"])
def make_model(request):
    return lambda **settings: small_model(request.param, **settings)


@pytest.fixture
def model(make_model):
    return make_model()


@pytest.fixture(name="plain_return")
def plain_return_fixture():
    return plain_return


@pytest.fixture(name="brute_force")
def brute_force_fixture():
    return brute_force
