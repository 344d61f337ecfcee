"""What the training loop expects of every learner."""

import io
from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

from mempi_torch import Memory, MempiError, random_model, train
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.training.registry import learner_class
from simulators.cartpole import CartPole

EXACT = ["policy_gradient", "exhaustive", "milp", "geometric"]
ALL = [*EXACT, "lspi", "reinforce", "observation_only"]
REFUSED = {("milp", "window"), ("milp", "learned"), ("lspi", "learned")}


@pytest.mark.parametrize("algo", ALL)
def test_the_yaml_has_the_options_defaults(algo):
    written = OmegaConf.load(Path(__file__).parents[3] / "conf" / "algo" / f"{algo}.yaml")
    assert dict(written) == {"name": algo, **asdict(learner_class(algo).Options())}


@pytest.mark.parametrize("algo", ALL)
def test_negative_options_are_refused_by_name(algo):
    kind = learner_class(algo).Options
    for name in (name for name, default in asdict(kind()).items() if type(default) in (int, float)):
        with pytest.raises(MempiError, match=f"algo.{name} must be"):
            kind(**{name: -1})


@pytest.mark.parametrize("algo", ALL)
def test_stops_by_itself_at_the_optimum_when_the_state_is_observed(make_model, brute_force, algo):
    model = replace(make_model(horizon=2), observations=torch.eye(3).double(), observes_after_action=False)
    # Every policy must reach every state, or an on-policy method can end in a local optimum.
    model = replace(model, transitions=0.7 * model.transitions.to_dense() + 0.1)
    assert train(model, algo, episodes=500).summary["return"] == pytest.approx(brute_force(model), abs=0.02)


@pytest.mark.parametrize("algo", ALL)
@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize(
    "memory", [Memory(), Memory("window", 2), Memory("learned", 2)], ids=lambda m: m.kind
)
def test_resumes_exactly(algo, stationary, memory):
    def new():
        problem = Problem(random_model(3, 2, 2, 3), discount=0.9, memory=memory)
        return learner_class(algo)(problem, Settings(episodes=300, stationary=stationary))

    if (algo, memory.kind) in REFUSED:
        with pytest.raises(MempiError, match=f"algo={algo} .* memory"):
            new()
        return
    first, second, saved = new(), new(), io.BytesIO()
    first.step()
    held, copied = first.state(), deepcopy(first.state())
    expected = [first.step() for _ in range(2)]
    assert same(held, copied)
    torch.save(held, saved)
    second.restore(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert [second.step() for _ in range(2)] == expected
    assert same(second.state(), first.state())


def same(state, other):
    return all(torch.equal(v, other[k]) if torch.is_tensor(v) else v == other[k] for k, v in state.items())


@pytest.mark.parametrize("algo", EXACT)
def test_needs_a_model(algo):
    with pytest.raises(MempiError, match=f"algo={algo} needs an exact model"):
        train(CartPole(), algo)


@pytest.mark.parametrize("algo", ["lspi", "reinforce"])
def test_refuses_several_ranks(algo):
    with pytest.raises(MempiError, match="without torchrun"):
        learner_class(algo)(Problem(random_model(3, 2, 2, 3)), Settings(), ranks=Ranks(0, 2))
