import csv

import pytest
from PIL import Image

from mempi_torch import MempiError, random_model
from mempi_torch.paper import model_free, published
from mempi_torch.paper.methods import solve
from mempi_torch.paper.reproduce import reproduce


@pytest.fixture(autouse=True)
def single_runs(monkeypatch):
    monkeypatch.setattr("mempi_torch.paper.methods._REPEATS", 1)


def read(out, name, method):
    with Image.open(out / f"{name}.png") as image:
        assert image.convert("L").getextrema()[0] < 100
    with (out / f"{name}.csv").open() as stream:
        return [row for row in csv.DictReader(stream) if row["method"] == method]


def column(rows, name="return"):
    return [float(row[name]) for row in rows]


def test_convergence(tmp_path):
    reproduce(tmp_path, only=["convergence"])
    assert len(list(tmp_path.iterdir())) == 4
    for name, ends in (("small", [3.257512, 3.598463]), ("mid_size", [10.358227, 12.139369])):
        returns = column(read(tmp_path, f"convergence_{name}", "policy iteration"))
        assert returns == sorted(returns) and [returns[0], returns[-1]] == pytest.approx(ends, abs=1e-6)
    assert read(tmp_path, "convergence_small", "policy iteration")[-1]["stage_improvements"] == "11"
    assert column(read(tmp_path, "convergence_small", "exhaustive search")) == pytest.approx([3.598463])


def test_the_table_of_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(published, "SERIES", published.SERIES[:3])
    reproduce(tmp_path, quick=True, only=["computation"])
    for method, count in (("policy iteration", 3), ("geometric", 3), ("exhaustive search", 2), ("MILP", 1)):
        rows = read(tmp_path, "returns", method)
        assert column(rows) == pytest.approx([3.212473, 3.213962, 3.386837][:count], abs=1e-6)
        assert column(rows, "paper") == list(published.RETURNS[method][:count])
        assert len(read(tmp_path, "computation_time", method)) == count


def test_large_timings(tmp_path, monkeypatch):
    monkeypatch.setattr(published, "LARGE", published.SMALL)
    monkeypatch.setattr(published, "LARGEST", published.MID_SIZE)
    monkeypatch.setattr("mempi_torch.paper.model_based.GRADIENT_METHODS", ("natural policy gradient",))
    reproduce(tmp_path, only=["large"])
    assert column(read(tmp_path, "large_timings", "policy iteration")) == pytest.approx([3.598463, 12.139369])
    assert read(tmp_path, "large_timings", "natural policy gradient")[0]["reached"] == "True"


def test_a_target_out_of_reach_is_not_reported_as_reached():
    run = solve("policy gradient", random_model(*published.SMALL), 3.6)
    assert not run.reached and run.rounded_seconds is None and run.value == pytest.approx(3.598463)


def test_model_free_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(published, "EPISODES", 250)
    monkeypatch.setattr("mempi_torch.policy_iteration.learners.state_informed.SEARCH_EFFORT", 0)
    monkeypatch.setattr(model_free, "_EPSILONS", (0.5,))
    reproduce(tmp_path, quick=True, only=["model_free", "epsilon"])
    for method in ("state-informed", "state-informed, literal", "observation-only", "LSPI", "REINFORCE"):
        returns = column(read(tmp_path, "model_free", method))
        assert returns[0] == pytest.approx(5.399411) and returns[-1] > 6.2
    assert float(read(tmp_path, "model_free", "REINFORCE")[-1]["stochastic_return"]) > 5.5
    same_runs = read(tmp_path, "model_free", "state-informed")[:6]
    assert read(tmp_path, "epsilon", "state-informed") == same_runs


def test_refusals(tmp_path):
    with pytest.raises(MempiError, match=r"--only takes convergence, .*, not 'figure9'"):
        reproduce(tmp_path, only=["figure9"])
    (tmp_path / "file").touch()
    with pytest.raises(MempiError, match="cannot write"):
        reproduce(tmp_path / "file")
