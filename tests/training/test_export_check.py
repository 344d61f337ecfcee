import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from mempi_torch import Actuator, Memory, Sensor, Simulator, Step, export_policy, random_model, train
from mempi_torch.training import api, folder
from mempi_torch.training.export_check import means_differ
from mempi_torch.training.software_in_loop import driven_returns, sampler_of
from simulators.tiger import tiger


def spoiled(addition):
    def export(policy, format, out):
        path = export_policy(policy, format, out)
        if format == "python":
            path.write_text(path.read_text() + addition)
        return path

    return export


SWAP = "\nsound = Controller.step\nController.step = lambda self, r: sound(self, [r[-1], *r[1:-1], r[0]])\n"


@pytest.mark.parametrize(
    "words",
    [
        "env=pendulum iterations=1 episodes=300 env.state_resolution=32 scoring_episodes=10",
        "env=gym env.id=CartPole-v1 horizon=60 iterations=2 episodes=100 scoring_episodes=5",
    ],
)
@pytest.mark.filterwarnings("ignore:CartPole-v1")
def test_an_export_with_two_readings_swapped_is_caught(mempi, monkeypatch, words):
    monkeypatch.setattr(folder, "export_policy", spoiled(SWAP))
    with pytest.warns(UserWarning, match="DOES NOT EARN THE REPORTED RETURN"):
        broken = mempi("train", *words.split(), "evaluation_episodes=30", "hydra.run.dir=run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert "DO NOT DEPLOY" in broken.stdout
    assert summary["export_agrees"] is False and summary["export_return"] < summary["return"]

    monkeypatch.setattr(folder, "export_policy", export_policy)
    assert "which agrees" in mempi("train", "resume=run").stdout


def test_an_export_that_raises_is_reported_and_the_policy_is_kept(monkeypatch):
    monkeypatch.setattr(api, "export_policy", spoiled("\nController.step = lambda self, r: 1 / 0\n"))
    with pytest.warns(UserWarning, match="COULD NOT BE RUN.*ZeroDivisionError"):
        result = train(tiger(horizon=2), "model_based")
    assert (result.summary["export_agrees"], result.summary["return"]) == (False, pytest.approx(-1.95))


def test_a_wrong_export_of_an_exact_model_is_caught(monkeypatch):
    swap = "\nsound = Controller.step\nController.step = lambda self, r: sound(self, [[1, 0, 2][r[0]]])\n"
    monkeypatch.setattr(api, "export_policy", spoiled(swap))
    with pytest.warns(UserWarning, match="DOES NOT EARN"):
        train(tiger(horizon=3), "model_based", memory=Memory("window", 2), options={"effort": 0.1})


class Tariff(Simulator):
    """Pays the command, 1 or 2, for each of three steps and 8 at the end."""

    sensors, state_bins = [Sensor.discrete("on", 1)], [Sensor.discrete("on", 1)]
    actuators = (Actuator("rate", [1, 2], labels=["low", "high"]),)
    horizon, discount = 3, 0.5

    def reset(self, episodes, generator):
        return Step(torch.zeros(episodes, 1), torch.zeros(episodes, 1))

    def step(self, state, commands, stage, generator):
        return Step(state, state, commands[:, 0])

    def terminal_value(self, state):
        return state[:, 0] + 8

    def drive(self):
        raise AssertionError("a method of the user's own, which only shares its name with the adapter's")


def test_labels_discount_and_terminal_value_count():
    summary = train(Tariff(), episodes=20, iterations=1).summary
    assert (summary["export_return"], summary["export_agrees"]) == (2 + 1 + 0.5 + 1, True)


def test_what_a_simulator_learnt_in_training_is_missing_from_the_fresh_copy():
    class WarmingUp(Tariff):
        batches = 0

        def reset(self, episodes, generator):
            self.batches += 1
            return super().reset(episodes, generator)

        def terminal_value(self, state):
            return state[:, 0] + 8 * (self.batches > 1)

    with pytest.warns(UserWarning, match="got 3.5 .* reported 4.5"):
        train(WarmingUp(), episodes=20, iterations=1)


@pytest.mark.parametrize("model", [random_model(4, 3, 3, 4), tiger(horizon=3)], ids=["staged", "tiger"])
def test_driving_a_model_gives_its_exact_return(model, tmp_path):
    result = train(model, "model_based", memory=Memory("window", 2), options={"effort": 0.05})
    controller = runpy.run_path(str(export_policy(result.policy, "python", tmp_path)))["Controller"]
    controllers, generator = [controller() for _ in range(4000)], torch.Generator().manual_seed(0)
    returns = driven_returns(controllers, sampler_of(model), model.horizon, model.discount, generator)
    assert np.mean(returns) == pytest.approx(result.summary["return"], abs=4 * np.std(returns) / 4000**0.5)


@pytest.mark.parametrize(
    "draw",
    [
        lambda stream, size: stream.standard_cauchy(size),
        lambda stream, size: stream.lognormal(0, 3, size),
        lambda stream, size: 500 - 490 * (stream.random(size) < 0.002),
        lambda stream, size: 1e6 * (stream.random(size) < 0.02),
    ],
    ids=["cauchy", "lognormal", "rare failure", "jackpot"],
)
def test_heavy_tails_raise_no_alarm(draw):
    stream = np.random.default_rng(0)
    assert not any(means_differ(draw(stream, 20), draw(stream, 300), seed) for seed in range(200))


def test_a_shift_is_found_but_rounding_is_not():
    stream = np.random.default_rng(0)
    assert means_differ(stream.normal(2, 1, 20), stream.normal(0, 1, 100), 0)
    assert not means_differ([0.1 * 200] * 20, [float(np.float32(0.1)) * 200] * 100, 0)
