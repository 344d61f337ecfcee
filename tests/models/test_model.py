from dataclasses import replace

import pytest
import torch

from mempi_torch import MempiError, exact_return, train, upper_bound
from tests.models.cases import small_model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"discount": 1.5}, "discount must be from 0 to 1"),
        ({"discount": float("nan")}, "discount must be from 0 to 1"),
        ({"transitions": torch.ones(3, 3)}, r"transitions must be \[S, A, S\]"),
        ({"rewards": torch.ones(2, 3)}, r"rewards has shape \(2, 3\)"),
        ({"rewards": torch.ones(5, 3, 2)}, "horizon 3"),
        ({"terminal": torch.ones(4)}, r"terminal has shape \(4,\)"),
        ({"observes_after_action": True}, r"observations has shape \(3, 2\)"),
    ],
)
def test_an_inconsistent_model_is_refused(change, message):
    with pytest.raises(MempiError, match=message):
        replace(small_model(), **change)


def test_the_start_observation_is_last_and_has_a_name_of_its_own():
    model = replace(small_model("after_action"), observation_names=["start", "end"])
    assert list(model.interface().sensors[0].labels) == ["start", "end", "start_"]


@pytest.mark.parametrize("kind", ["dense", "sparse", "staged"])
@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [
        ("transitions", 2, r"transitions\[0, 0.* sums to 2.00, but a row must sum to 1"),
        ("transitions", -1, "but a probability must be from 0 to 1"),
        ("observations", 0.5, r"observations\[0.* sums to 0.50"),
        ("start", 0, "start sums to 0.00"),
        ("rewards", torch.nan, r"rewards\[0, 0.* is nan"),
        ("terminal", torch.inf, r"terminal\[0\] is -?inf"),
    ],
)
def test_numbers_are_held_to_the_rules_of_a_file(kind, name, factor, message):
    model = small_model(kind)
    with pytest.raises(MempiError, match=message):
        replace(model, **{name: factor * getattr(model, name)})


@pytest.mark.parametrize("use", [train, upper_bound, lambda model: exact_return(torch.zeros(1, 2), model)])
def test_rows_that_lose_mass_get_no_return(use):
    model = small_model()
    with pytest.raises(MempiError, match=r"sums to 0\.50"):
        use(replace(model, transitions=model.transitions / 2))


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_rows_that_are_a_little_off_are_renormalised(kind):
    model = small_model(kind)
    with pytest.warns(UserWarning, match=r"sums to 0\.995, the worst of 6 such rows; renormalised"):
        mended = replace(model, transitions=0.995 * model.transitions)
    assert torch.allclose(mended.transitions.to_dense(), model.transitions.to_dense(), atol=1e-14, rtol=0)
