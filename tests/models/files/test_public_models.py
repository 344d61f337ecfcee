"""Published .pomdp files against the returns of an independent reader."""

import csv
from pathlib import Path

import pytest
import torch

from mempi_torch.models.files.model_file import load_model, save_model
from mempi_torch.policy_iteration.exact.evaluation import exact_return
from mempi_torch.runtime.errors import MempiError

FOLDER = Path(__file__).resolve().parents[3].parent / "shared" / "pomdp"
REFERENCE = FOLDER / "reference.tsv"
ROWS = list(csv.DictReader(REFERENCE.read_text().splitlines(), delimiter="\t")) if REFERENCE.exists() else []

pytestmark = [
    pytest.mark.skipif(not ROWS, reason="the public models are not in ../shared/pomdp"),
    pytest.mark.filterwarnings("ignore:.*renormalised"),
]


@pytest.mark.parametrize("row", ROWS, ids=[row["file"] for row in ROWS])
def test_reference_returns_and_round_trips(row, tmp_path, assert_same):
    model = load_model(FOLDER / row["file"], horizon=20)
    sizes = (model.state_count, model.action_count, model.observation_count - 1)
    assert sizes == (int(row["states"]), int(row["actions"]), int(row["observations"]))
    cyclic = (torch.arange(20)[:, None] + torch.arange(model.observation_count)) % model.action_count
    for column, table in (("first_action", torch.zeros_like(cyclic)), ("cyclic", cyclic)):
        assert exact_return(table, model) == pytest.approx(float(row[column]), rel=1e-6, abs=1e-15)
    is_small = (FOLDER / row["file"]).stat().st_size < 100_000  # the few larger ones are slow to write
    for name in ("copy.pomdp", "copy.npz") if is_small else ():
        save_model(model, tmp_path / name)
        assert_same(load_model(tmp_path / name), model)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cohen-ejs7.POMDP", ":24: O: 1: 1 sums to 1.10"),
        ("cohen-mit.POMDP", ":6: start sums to 2.00"),
        ("gympomdps-floatreset.v0.pomdp", ":41: 'OO:' is not part of the format"),
    ],
)
def test_invalid_files_are_refused_with_line_and_cause(name, message):
    with pytest.raises(MempiError, match=name + message):
        load_model(FOLDER / "invalid" / name)
