"""Which device a run takes, with the GPUs only claimed to exist."""

import json
import pickle
from pathlib import Path

import pytest
import torch
import yaml

from mempi_torch import MempiError, random_model
from mempi_torch.envs.gym.simulator import GymSimulator
from mempi_torch.runtime import ranks
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.training.checkpoint import load_checkpoint, save_checkpoint
from mempi_torch.training.source import device_for
from simulators.pendulum import Pendulum

CUDA = torch.device("cuda")


def claim(monkeypatch, gpus, mps=False):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)


@pytest.mark.filterwarnings("ignore:FrozenLake")
def test_auto_takes_cuda_only_for_large_problems_and_never_mps(monkeypatch):
    def chosen(source, episodes, name="auto"):
        return device_for(name, source, episodes, 16384).type

    claim(monkeypatch, 1, mps=True)
    assert [chosen(Pendulum(), episodes) for episodes in (2000, 10_000)] == ["cpu", "cuda"]
    assert [chosen(random_model(states, 8, 2, 1), 100) for states in (5, 400)] == ["cpu", "cuda"]
    assert chosen(GymSimulator("FrozenLake-v1"), 10_000) == "cpu"
    assert chosen(Pendulum(), 1, "cuda") == "cuda"
    claim(monkeypatch, 0, mps=True)
    assert [chosen(Pendulum(), 10_000, name) for name in ("auto", "mps")] == ["cpu", "mps"]


def test_a_run_says_its_device_and_resumes_on_it(mempi, refusal, monkeypatch):
    claim(monkeypatch, 0)
    first = mempi(
        "train", "env=random", "episodes=9000", "iterations=1", "algo.effort=0", "hydra.run.dir=run"
    )
    assert "device      cpu" in first.stdout
    claim(monkeypatch, 1)  # which `auto` would take for so many episodes
    mempi("train", "resume=run", "iterations=2")
    assert json.loads(Path("run/summary.json").read_text())["device"] == "cpu"

    claim(monkeypatch, 0)
    config = Path("run/config.yaml")
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"device": "cuda"}))
    assert "device=cuda, but torch finds 0 CUDA GPUs; use device=cpu" in refusal("train", "resume=run")
    assert mempi("train", "resume=run", "device=cpu").returncode == 0


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (
            torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
            "out of memory while",
        ),
        (pickle.UnpicklingError("WeightsUnpickler error: MPS backend out of memory"), "out of memory while"),
        (RuntimeError("CUDA error: device is busy"), "is whole, but cuda cannot take it"),
    ],
)
def test_a_gpu_that_fails_is_not_blamed_on_the_checkpoint(tmp_path, monkeypatch, failure, message):
    save_checkpoint(tmp_path / "checkpoint.pt", {"config": {}, "problem": {}, "trainer": {}})
    load = torch.load

    def failing(path, device, **named):
        if device == CUDA:
            raise failure
        return load(path, device, **named)

    monkeypatch.setattr(torch, "load", failing)
    with pytest.raises(MempiError, match=f"{message}.*device=cpu"):
        load_checkpoint(tmp_path / "checkpoint.pt", CUDA)


def test_more_ranks_than_gpus_share_them(monkeypatch):
    claim(monkeypatch, 2)
    places = []
    for rank in range(5):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        places.append(Ranks(rank, 5).on(CUDA).device.index)
    assert places == [0, 1, 0, 1, 0]


def test_ranks_that_cannot_meet_are_told_why(refusal, monkeypatch):
    def unreachable(*_, **__):
        raise RuntimeError("use_libuv was requested\nbut PyTorch was built without libuv support")

    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(ranks.distributed, "init_process_group", unreachable)
    assert "cannot join the other processes: use_libuv was requested but" in refusal("train")
    monkeypatch.setattr(ranks.distributed, "is_available", lambda: False)
    assert "start without torchrun" in refusal("train")
