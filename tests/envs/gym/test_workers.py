"""Stepping in worker processes."""

import os
import random
import signal
import subprocess
import sys
import threading
import time

import gymnasium
import numpy as np
import psutil
import pytest
import torch

from mempi_torch import MempiError
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.envs.gym.vector import break_even, workers
from mempi_torch.runtime.threads import usable_cores
from mempi_torch.simulation.checks.guard import blaming

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(break_even, "PAYS_AFTER", 1e-9)
    monkeypatch.setattr(break_even, "LEAST_SHARE", 1e-9)


@pytest.fixture
def walk():
    """Registers a walk whose `noise(env)` is added at each step. A local class travels by value."""

    def register(noise):
        class Walk(gymnasium.Env):
            observation_space = gymnasium.spaces.Box(-9, 9, (1,))
            action_space, gain, home = gymnasium.spaces.Discrete(2), 1.0, os.getpid()

            def reset(self, *, seed=None, options=None):
                super().reset(seed=seed)
                self.x, self.clock = self.np_random.uniform(-1, 1), 0
                return np.float32([self.x]), {}

            def step(self, action):
                self.x, self.clock = self.x + self.gain * (action - 0.5) + noise(self), self.clock + 1
                return np.float32([self.x]), -abs(self.x), abs(self.x) > 2, False, {}

        gymnasium.register("Walk-v0", Walk, max_episode_steps=30)
        return "Walk-v0"

    yield register
    gymnasium.registry.pop("Walk-v0")


def history(simulator, steps=40, restarts=True):
    generator, seen = torch.Generator().manual_seed(0), []
    for _ in range(2):
        step, ages = simulator.reset(5, generator), torch.zeros(5)
        for _ in range(steps):
            commands = torch.randint(2, (5, len(simulator.actuators)), generator=generator).float()
            step, ages = simulator.step(step.state, commands, 0, generator), ages + 1
            seen.append([part.tolist() for part in step])
            if restarts:
                over = step.terminated | (ages == simulator.horizon)
                step, ages = simulator.restart(over, generator), ages * ~over
    return seen


def started_workers(simulator):
    return [psutil.Process(worker._process.pid) for worker in simulator._envs.dispatcher.workers]


@pytest.mark.parametrize("id", ["Hopper-v5", "BipedalWalker-v3"])
def test_workers_change_no_step_and_end_with_their_simulator(id):
    shared = GymSimulator(id, horizon=25, workers=2)
    assert history(shared) == history(GymSimulator(id, horizon=25, workers=1))
    (process,) = started_workers(shared)
    if sys.platform == "linux":
        assert not any("libtorch" in part.path for part in process.memory_maps())
    del shared
    assert not process.is_running()


@pytest.mark.parametrize("cells", [8, None])
def test_global_streams_and_parameters_follow_the_episode(walk, cells):
    id = walk(lambda _: 0.1 * (np.random.normal() + random.gauss(0, 1)))
    alone, shared = (GymSimulator(id, cells=cells, workers=count) for count in (1, 3))
    for simulator in (alone, shared):
        simulator.set_parameters({"gain": torch.linspace(0.5, 1, 5)})
    assert history(alone, 30, bool(cells)) == history(shared, 30, bool(cells))
    assert len(started_workers(shared)) == (2 if cells else 0)


def test_a_short_run_starts_no_worker(walk, monkeypatch):
    monkeypatch.setattr(break_even, "PAYS_AFTER", 1e9)
    history(simulator := GymSimulator(walk(lambda _: 0), cells=8, workers=2))
    assert not started_workers(simulator)


@pytest.mark.parametrize("cause", ["cannot pickle", "behaves differently"])
def test_what_a_worker_cannot_make_stays_here(walk, cause):
    lock = threading.Lock()
    id = walk((lambda _: lock.locked()) if "pickle" in cause else lambda env: 0.1 * (os.getpid() != env.home))
    with pytest.warns(UserWarning, match=f"stepping on one core.*{cause}") as caught:
        steps = history(GymSimulator(id, cells=8, workers=2))
    assert sum("one core" in str(warning.message) for warning in caught) == 1
    assert steps == history(GymSimulator(id, cells=8, workers=1))


def test_an_exception_reads_the_same_from_a_worker(walk):
    id, messages = walk(lambda env: 1 / (env.gain - 2)), []
    for count in (1, 2):
        simulator = GymSimulator(id, cells=8, workers=count)
        history(simulator, 2)
        assert len(started_workers(simulator)) == count - 1
        simulator.set_parameters({"gain": torch.tensor([1, 2, 1, 1, 1.0])})
        with (
            pytest.raises(MempiError, match=r"ZeroDivisionError.*\(test_workers.py:") as error,
            blaming("it"),
        ):
            history(simulator)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("fail", "cause"),
    [(lambda: os._exit(7), "exited with code 7"), (lambda: time.sleep(99), "hung")],
    ids=range(2),
)
def test_a_lost_worker_ends_the_run_with_a_checkpoint(walk, mempi, tmp_path, monkeypatch, fail, cause):
    marker, answer = tmp_path / "run" / "checkpoint.pt", workers.Worker.answer

    def impatient(worker, expected=None):
        monkeypatch.setattr(workers, "PATIENCE", 60 if expected is None else 2)
        return answer(worker)

    monkeypatch.setattr(workers.Worker, "answer", impatient)
    calls = []

    def noise(env):
        calls.append(None) if os.getpid() != env.home else None
        return fail() if len(calls) > 400 else 0

    before = psutil.Process().children()
    words = ["episodes=20", "scoring_episodes=4", "iterations=50", "algo.patience=50", "hydra.run.dir=run"]
    result = mempi("train", "env=gym", f"env.id={walk(noise)}", "env.workers=2", *words)
    line = result.stderr.splitlines()[-1]
    assert result.returncode == 1 and f"steps Walk-v0 {cause}" in line and "last good checkpoint" in line
    assert marker.exists() and psutil.Process().children() == before


SCRIPT = """
import os, re, signal, sys, gymnasium, numpy as np
from mempi_torch.envs.gym.vector import break_even
from mempi_torch.envs.gym.vector.copies import Recipe
from mempi_torch.envs.gym.vector.dispatch import Dispatcher
from mempi_torch.envs.gym.vector.shards import Shard

print("script", flush=True)
HOME = os.getpid()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

class Stuck(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        return 0, {}
    def step(self, action):
        if action and os.getpid() != HOME:
            print(os.getpid(), flush=True)
            re.match("(a*)*b", "a" * 99)  # never lets another thread run
        return 0, 0.0, False, False, {}

gymnasium.register("Stuck-v0", "__main__:Stuck")
break_even.PAYS_AFTER = break_even.LEAST_SHARE = 1e-9
envs = Dispatcher(Shard(Recipe("Stuck-v0", movable=True)), 2)  # a VectorEnv would import torch
for action in (0, 1):
    envs.clear(2)
    envs.start(np.arange(2), 0, ())
    envs.step(np.arange(2), np.full((2, 1), action))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it takes a thread of the worker")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_hung_worker_of_a_script_ends_with_its_parent(tmp_path, name):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as parent:
        assert parent.stdout.readline() == "script\n"
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.send_signal(getattr(signal, name))
        watchdog = threading.Timer(30, worker.kill)
        watchdog.start()
        assert parent.stdout.read() == ""  # the worker holds this pipe too
        assert not watchdog.finished.is_set() and watchdog.is_alive()
        watchdog.cancel()


def test_ranks_divide_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(2), raising=False)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert usable_cores() == 1
