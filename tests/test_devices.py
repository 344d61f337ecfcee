"""Every tensor path on a device that is not the CPU: a pretended one everywhere, and CUDA where it exists."""

import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from mempi_torch import Memory, Randomized, evaluate, load_model, random_model, read_log, train
from mempi_torch.cli.configuration import composed
from mempi_torch.learned_cells import fitted_action_values, memory_gain
from mempi_torch.learned_cells import learner as learned_cells
from mempi_torch.learned_cells.action_values import branched_values
from mempi_torch.learned_cells.teacher.distillation import network_choice
from mempi_torch.policy.declarations.binning import Grid
from mempi_torch.policy_iteration.exact import dynamics
from mempi_torch.policy_iteration.learners import endurance
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime import capacity
from mempi_torch.simulation.behaviour import Behaviour
from mempi_torch.simulation.collector import Collector
from mempi_torch.simulation.objective import Objective
from mempi_torch.training import export_check
from mempi_torch.training.config import Config, build_source, typed
from simulators.cartpole import CartPole
from simulators.heater import Heater
from simulators.pendulum import Pendulum
from simulators.quadrotor import Quadrotor
from simulators.tiger import tiger

CPU = torch.device("cpu")
SYNCS = {
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
    "item",
    "tolist",
    "nonzero",
    "unique",
    "equal",
    "cpu",
}


@cache
def absent_on_mps():
    """The operations that torch's own table gives a kernel for the CPU, and in no form one for MPS."""
    import torchgen

    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    backends = defaultdict(str)
    for entry in table.read_text(encoding="utf-8").split("\n- func: ")[1:]:
        kernels = re.findall(r"^    ([\w, ]+):", entry.partition("dispatch:")[2], re.MULTILINE)
        backends[re.match(r"\w+", entry)[0].strip("_")] += ", ".join(kernels) + ", "
    return {
        name
        for name, found in backends.items()
        if re.search(r"\bCPU", found) and not re.search(r"\bMPS|Composite", found)
    }


class Pretend(TorchFunctionMode):
    """Computes on the CPU, but tracks which tensors would be on `device` and enforces that device's rules.

    Fake tensors have no values, so they cannot follow code whose shapes depend on the data. This can.
    """

    def __init__(self, device):
        super().__init__()
        self.device, self.syncs = device, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(hasattr(tensor, "there") for tensor in tensors)
        if function == torch.Tensor.device.__get__:
            return self.device if there else CPU
        if name in ("__get__", "__set__") and not isinstance(function(*args), torch.Tensor):
            return function(*args)
        self.syncs += there and name in SYNCS
        assert not (there and name in ("numpy", "__array__")), "NumPy cannot read a tensor on the device"
        targets = [a for a in (*args[1:], kwargs.get("device")) if isinstance(a, torch.device | str)]
        if name == "to" and len(args) > 1 and isinstance(args[1], torch.Tensor):
            targets = [self.device if hasattr(args[1], "there") else CPU]
        if name == "cpu" or (targets and (name == "to" or kwargs.get("device") is not None)):
            there = name != "cpu" and torch.device(targets[0]).type == self.device.type
            args = [CPU if isinstance(a, torch.device | str) else a for a in args]
            kwargs |= {"device": CPU} if "device" in kwargs else {}
            moved = name in ("to", "cpu", "as_tensor")
        else:
            moved = False
            indexed = name in ("__getitem__", "__setitem__") and hasattr(args[0], "there")
            checked = [t for t in args[2:] if isinstance(t, torch.Tensor)] if indexed else tensors
            strays = [tensor for tensor in checked if not hasattr(tensor, "there") and tensor.ndim]
            assert not (there and strays and name != "copy_"), f"{name} mixes devices"
        if (generator := kwargs.get("generator")) is not None:
            assert (generator.device.type != "cpu") == there, f"{name} has a generator of another device"
        if name == "copy_" and kwargs.get("non_blocking"):
            there = hasattr(args[0], "there")
        assert not (there and self.device.type == "mps" and name.strip("_") in absent_on_mps()), (
            f"MPS has no {name}"
        )
        result = function(*args, **kwargs)
        if moved and any(result is tensor for tensor in tensors) and hasattr(result, "there") != there:
            result = result.clone()
        for tensor in tree_leaves(tuple(result) if isinstance(result, tuple) else result) if there else ():
            if isinstance(tensor, torch.Tensor):
                tensor.there = True
                if self.device.type == "mps":
                    assert tensor.dtype != torch.float64, f"{name}: MPS has no float64"
                    assert tensor.layout != torch.sparse_csr, f"{name}: MPS has no CSR"
        return result


@pytest.fixture(params=["cuda", "mps"])
def pretend(request, monkeypatch):
    pytest.importorskip("torch", "2.13", reason="the pretence rests on torch's internals")

    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls)

        def __init__(self, device="cpu"):
            self.place = torch.device(device)

        @property
        def device(self):
            return self.place

    monkeypatch.setattr(torch, "Generator", Generator)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(export_check, "_MOST_EPISODES", 1)  # pretending is slow
    monkeypatch.setattr(memory_gain, "_STEPS", 2)
    monkeypatch.setattr(endurance, "STRETCH", 1)
    monkeypatch.setattr(fitted_action_values, "_STEPS", 2)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(capacity, "available_bytes", lambda device: 2**32)
    with Pretend(torch.device(request.param)) as mode:
        yield mode


def test_the_pretended_device_notices_mistakes(pretend):
    there = torch.ones(2, device=pretend.device)
    assert (there + 1).device == pretend.device
    for mistake in (
        lambda: there + torch.ones(2),
        lambda: torch.ones(2)[there.long()],
        lambda: there.numpy(),
        lambda: torch.rand(2, device=pretend.device, generator=torch.Generator()),
    ):
        with pytest.raises(AssertionError):
            mistake()
    assert {"linalg_eigh", "add"} & absent_on_mps() == {"linalg_eigh"}


SMALL = {"episodes": 30, "iterations": 3, "scoring_episodes": 10, "evaluation_episodes": 10}
QUICK = {"options": {"effort": 0.01}}
TINY = {
    "updates": 2,
    "samples": 750,
    "fewest_grown": 2,
    "branches": 64,
    "max_depth": 2,
    "points": 512,
    "max_rounds": 1,
}
CASES = {
    "pendulum": (lambda: Pendulum(state_resolution=40), {"horizon": 12}),
    "stationary": (CartPole, {"horizon": 12, "stationary": True}),
    "window": (CartPole, {"horizon": 6, "memory": Memory("window", 2)}),
    "randomized": (
        lambda: Randomized(
            Pendulum(), {"g": [8, 12]}, {"angle": 0.1}, {"angle": 0.1}, {"angle": 0.1}, [0, 2]
        ),
        {"horizon": 6},
    ),
    "learned cells": (
        Quadrotor,
        {"horizon": 50, "iterations": 5, "options": {"max_iterations": 2}, "cells": 4, "learner": TINY},
    ),
    "filters": (
        Heater,
        {
            "horizon": 50,
            "iterations": 5,
            "options": {"max_iterations": 2},
            "cells": 4,
            "learner": TINY,
            "memory": Memory("filters"),
        },
    ),
    "sampled model": (lambda: random_model(4, 3, 3, 3), QUICK),
    "unpooled": (lambda: random_model(4, 3, 3, 3), {"options": {"pool": False, "effort": 0}}),
    "learned": (lambda: tiger(horizon=3), {"memory": Memory("learned", 2), **QUICK}),
    "search": (
        lambda: tiger(horizon=4),
        {"algo": "model_based", "memory": Memory("learned", 2), "iterations": 8},
    ),
    "exact window": (
        lambda: tiger(horizon=4),
        {"algo": "model_based", "memory": Memory("window", 2), **QUICK},
    ),
    "exact stationary": (lambda: tiger(horizon=3), {"algo": "model_based", "stationary": True, **QUICK}),
    "exact chains": (lambda: tiger(horizon=40), {"algo": "model_based", "stationary": True, **QUICK}),
    "estimated chains": (Pendulum, {"stationary": True, "horizon": 40, **QUICK}),
    **{
        algo: (lambda: random_model(3, 2, 2, 2), {"algo": algo})
        for algo in (
            "observation_only",
            "policy_gradient",
            "exhaustive",
            "milp",
            "geometric",
            "lspi",
            "reinforce",
        )
    },
}


@pytest.mark.parametrize("case", CASES)
def test_training_and_evaluation_stay_on_the_device(pretend, case):
    build, settings = CASES[case]
    result = train(build(), device=pretend.device, **SMALL | settings)
    assert result.policy.table.device == CPU
    assert (result.summary["device"], result.summary["export_agrees"]) == (pretend.device.type, True)
    # The pretended device draws the CPU's random numbers, so only rounding separates the two.
    there, here = (evaluate(result.policy, build(), episodes=10, device=d) for d in (pretend.device, CPU))
    assert there.mean == pytest.approx(here.mean, abs=1e-4)
    if not there.episodes:
        assert there.mean == pytest.approx(result.summary["return"], abs=1e-4)


def test_large_dense_models_stay_on_the_device(pretend, monkeypatch):
    monkeypatch.setattr(dynamics, "LARGE", 1)
    result = train(random_model(20, 2, 4, 6), "model_based", options={"effort": 0}, device=pretend.device)
    assert result.summary["return"] == pytest.approx(3.598463, abs=1e-4)


def test_files_move_to_the_device(pretend, tmp_path: Path):
    (tmp_path / "log.csv").write_text(
        "episode,step,state,observation,action,reward\n1,0,0,0,0,1\n1,1,1,0,1,2\n"
    )
    result = train(read_log(tmp_path / "log.csv"), device=pretend.device, **QUICK)
    assert result.estimates(0).posterior.device == pretend.device
    entries = "states: 200\nactions: 2\nobservations: 2\nT: * identity\nO: * uniform\nR: 1 : * : * : * 1\n"
    (tmp_path / "sparse.pomdp").write_text(entries)
    model = load_model(tmp_path / "sparse.pomdp", horizon=3)
    assert train(model, "model_based", device=pretend.device).summary["return"] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    "env", ["pendulum", "pendulum_encoder", "cartpole", "tiger", "line_follower", "maze"]
)
def test_rollouts_do_not_wait_for_the_device_on_each_step(pretend, env):
    def syncs(horizon):
        source = build_source(typed(Config, composed([f"env={env}"])), pretend.device)
        problem = Problem(source, horizon, device=pretend.device)
        table = torch.zeros(1, problem.interface.columns, dtype=torch.int64, device=pretend.device)
        rollouts, before = problem.rollouts, pretend.syncs
        (chunk,) = rollouts.chunks(
            Behaviour(table, 0.5), 8, torch.Generator(pretend.device), with_states=True
        )
        assert chunk.returns.device == pretend.device
        return pretend.syncs - before

    assert syncs(30) == syncs(3)


@pytest.mark.parametrize("time_invariant", [True, False], ids=["restarts", "lockstep"])
def test_learned_cells_do_not_wait_for_the_device_on_each_step(pretend, time_invariant):
    def syncs(steps):
        robot = Quadrotor()
        robot.time_invariant = time_invariant
        problem = Problem(robot, 50 + steps, memory=Memory("filters"), device=pretend.device)
        learner = learned_cells.LearnedCells(problem, Settings(scoring_episodes=4))
        source, choose, before = learner.experience, network_choice(learner.teacher, "mean"), pretend.syncs
        collector = Collector(source.loop, source.can, 4, source.own("test"))
        collector.run(choose, steps)
        source.score([choose, choose])
        branched_values(
            source.loop,
            collector.spares,
            choose,
            lambda now, _: now.state[:, 0],
            Objective(0.9),
            range(steps),
            0,
        )
        return pretend.syncs - before

    assert syncs(20) == syncs(3)


@pytest.mark.parametrize("build", [Pendulum, CartPole])
def test_steps_and_binning_run_on_fake_tensors(build):
    simulator, meta = build(), torch.device("meta")
    columns = simulator.reset(1, torch.Generator()).state.shape[1]
    with FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True):
        step = simulator.step(torch.zeros(7, columns, device=meta), torch.zeros(7, 1, device=meta), 0, None)
        observations = Grid(simulator.sensors, meta).index(step.readings.unbind(1))
    assert (observations.device, observations.shape, step.reward.device) == (meta, (7,), meta)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize(
    ("build", "settings", "tolerance"),
    [
        (lambda: random_model(200, 50, 50, 20), {"algo": "model_based", "options": {"effort": 0}}, 1e-5),
        (tiger, {"algo": "model_based", "memory": Memory("window", 2), "options": {"effort": 0}}, 1e-6),
        (lambda: random_model(5, 5, 5, 10), {"episodes": 5000, "iterations": 4}, 0.005),
        (Pendulum, {"iterations": 4, "evaluation_episodes": 8000}, 8),
        (CartPole, {}, 10),
    ],
)
def test_cuda_agrees_with_the_cpu(build, settings, tolerance):
    on_cpu, on_gpu = (
        train(build(), device=device, **settings).summary["return"] for device in ("cpu", "cuda")
    )
    assert on_gpu == pytest.approx(on_cpu, abs=tolerance)
