"""Small random models of every kind, and the public ones."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st

from mempi_torch.models.files.model_file import load_model
from mempi_torch.models.model import Model

PUBLIC = Path(__file__).parents[3] / "shared" / "pomdp"
KINDS = ("plain", "staged", "after_action", "sparse", "sparse_after_action")

needs_public_models = pytest.mark.skipif(not PUBLIC.is_dir(), reason="../shared/pomdp is not here")
repeatable = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def small_model(
    kind="plain", seed=0, states=3, actions=2, observations=2, horizon=3, discount=0.9, support=None
) -> Model:
    """A model with a terminal value. support: at most this many outcomes in each distribution."""
    random = np.random.default_rng(seed)
    support = support or (2 if "sparse" in kind else max(states, observations))

    def distributions(*shape):
        kept = random.random(shape).argsort(-1) < random.integers(1, support + 1, (*shape[:-1], 1))
        weights = (random.random(shape) + 0.05) * kept
        return torch.from_numpy(weights / weights.sum(-1, keepdims=True))

    stages = (horizon,) if kind == "staged" else ()
    after_action = "after_action" in kind
    transitions = distributions(*stages, states, actions, states)
    return Model(
        transitions.to_sparse() if "sparse" in kind else transitions,
        distributions(*((actions,) if after_action else stages), states, observations),
        torch.from_numpy(random.normal(size=(*stages, states, actions))),
        distributions(states),
        horizon,
        torch.from_numpy(random.normal(size=states)),
        discount,
        after_action,
    )


def small_models(
    horizons=(1, 4),
    kinds=KINDS,
    states=(1, 4),
    actions=(1, 3),
    observations=(1, 3),
    discounts=(1.0, 0.9, 0.0),
):
    return st.builds(
        small_model,
        kind=st.sampled_from(kinds),
        seed=st.integers(0, 10**6),
        horizon=st.integers(*horizons),
        discount=st.sampled_from(discounts),
        states=st.integers(*states),
        actions=st.integers(*actions),
        observations=st.integers(*observations),
    )


def random_tables(dynamics, count, seed=0):
    shape = (dynamics.horizon, dynamics.columns, count)
    return torch.randint(dynamics.entries, shape, generator=torch.Generator().manual_seed(seed))


def public_model(file, horizon=20):
    with warnings.catch_warnings(action="ignore"):
        return load_model(PUBLIC / file, horizon)


def public_references():
    rows = csv.DictReader((PUBLIC / "reference.tsv").read_text().splitlines(), delimiter="\t")
    return {row.pop("file"): {name: float(text) for name, text in row.items()} for row in rows}
