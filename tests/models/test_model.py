from dataclasses import replace

import pytest
import torch

from mempi_torch.errors import MempiError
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
