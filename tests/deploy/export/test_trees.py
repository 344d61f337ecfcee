import csv
import json
import runpy
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.export import avr
from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.controller import Controller
from tests.deploy.export.cases import MOVE, THRUST, TORQUE, as_float32, as_numbers, play
from tests.deploy.export.test_c_header import BUILDS, RUNNER, build, output
from tests.deploy.export.test_python_module import RUNNER as PYTHON_RUNNER
from tests.deploy.export.trees import EXTRAS, FILTERED, HEIGHT, random_tree, robot_sized
from tests.deploy.export.trees import TREES as UNFILTERED

TREES = UNFILTERED | FILTERED
needs_gcc = pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("g++")), reason="needs gcc and g++")
needs_avr = pytest.mark.skipif(bool(avr.missing_tools()), reason="needs avr-gcc and simavr")


@pytest.fixture(scope="module")
def expected():
    return {name: play(Controller(policy), episodes) for name, (policy, episodes) in TREES.items()}


def records(episodes):
    return [[k == 0, *readings] for episode in episodes for k, readings in enumerate(episode)]


def check_c(folder, compiler, trees, expected):
    source = "#include <stdio.h>\n"
    for name, (policy, _) in trees.items():
        export_policy(policy, "c", folder, name)
        source += RUNNER.format(name=name, NAME=name.upper())
    calls = "".join(f"argc == {k} ? run_{name}() : " for k, name in enumerate(trees, start=1))
    program = build(folder, compiler, main=f"{source}int main(int argc, char **v) {{ return {calls}!v; }}\n")
    for k, (name, (policy, episodes)) in enumerate(trees.items()):
        written = output(program, *"x" * k, stdin=as_float32(records(episodes)).tobytes())
        np.testing.assert_array_equal(
            np.frombuffer(written, np.float32), as_numbers(policy, expected[name]).ravel()
        )


def check_python_and_onnx(folder, policy, episodes, expected):
    assert play(runpy.run_path(export_policy(policy, "python", folder))["Controller"](), episodes) == expected
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    path, options = export_policy(policy, "onnx", folder), runtime.SessionOptions()
    onnx.checker.check_model(path, full_check=True)
    options.intra_op_num_threads = 1
    session, found = runtime.InferenceSession(path, options), []
    for episode in episodes:
        # Two robots, to show that the batch is not confused with the actuators.
        state = [np.zeros(2, np.int64)] * 2 + [np.zeros((2, session.get_inputs()[3].shape[1]), np.float32)]
        for readings in as_float32(episode):
            inputs = dict(zip(("stage", "memory", "history"), state, strict=True))
            commands, status, *state = session.run(
                None, inputs | {"readings": np.stack([np.zeros_like(readings), readings])}
            )
            found.append([*commands[1], status[1]])
    np.testing.assert_array_equal(found, as_numbers(policy, expected))


@needs_gcc
@pytest.mark.parametrize("compiler", BUILDS)
def test_c_agrees(tmp_path, expected, compiler):
    check_c(tmp_path, BUILDS[compiler], TREES, expected)


@pytest.mark.parametrize("case", TREES)
def test_python_and_onnx_agree(tmp_path, expected, case):
    assert {status for _, status in expected[case]} == {"ok", "fault"}
    check_python_and_onnx(tmp_path, *TREES[case], expected[case])


@needs_gcc
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(
    sensors=st.lists(st.sampled_from(EXTRAS), unique=True).flatmap(lambda s: st.permutations([HEIGHT, *s])),
    actuators=st.lists(st.sampled_from([MOVE, THRUST, TORQUE]), unique=True, min_size=1),
    splits=st.integers(1, 30),
    seed=st.integers(0, 2**16),
)
def test_every_export_agrees_on_random_trees(tmp_path_factory, sensors, actuators, splits, seed):
    folder, case = tmp_path_factory.mktemp("tree"), random_tree(sensors, actuators, splits, seed)
    results = play(Controller(case[0]), case[1])
    check_c(folder, BUILDS["fast math"], {"tree": case}, {"tree": results})
    check_python_and_onnx(folder, *case, results)


@pytest.mark.skipif(not shutil.which("micropython"), reason="needs micropython")
def test_micropython_agrees(tmp_path, expected):
    for name, (policy, episodes) in TREES.items():
        export_policy(policy, "python", tmp_path, name)
        np.array(records(episodes), "<f8").tofile(tmp_path / f"{name}.bin")
    (tmp_path / "main.py").write_text(PYTHON_RUNNER.format(folder=str(tmp_path), names=list(TREES)))
    printed = subprocess.check_output(["micropython", tmp_path / "main.py"]).splitlines()
    results = [result for name in TREES for result in expected[name]]
    for line, (commands, status) in zip(printed, results, strict=True):
        assert json.loads(line) == [pytest.approx(list(commands)), status]


@needs_avr
@pytest.mark.parametrize("case", ["mixed", "filters"])
def test_agrees_under_simavr(tmp_path, expected, case):
    policy, episodes = TREES[case]
    measured = avr.measure(policy, episodes, tmp_path)
    found = np.column_stack([measured.commands, measured.statuses])
    np.testing.assert_array_equal(found, as_numbers(policy, expected[case]))


@needs_avr
def test_256_cells_of_9_features_and_3_byte_weights_take_at_most_12_kb(tmp_path):
    policy, _ = robot_sized()
    episodes = avr.trial_episodes(policy, 100)
    measured = avr.measure(policy, episodes, tmp_path)
    assert avr.disagreements(policy, episodes, measured) == 0
    assert 3 * policy.tree.weights.numel() < measured.flash_bytes <= 12 * 1024


def test_the_csv_alone_is_enough_to_find_the_command(tmp_path):
    policy, episodes = TREES["one_sensor"]
    with export_policy(policy, "csv", tmp_path).open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert all(None not in row and None not in row.values() for row in rows)
    nodes = {row["node"]: row for row in rows if row["record"] != "setting"}
    for (height,) in episodes[0]:
        node = next(row for row in nodes.values() if row["depth"] == "0")
        while node["record"] == "split":
            above = np.float32(node["weight 0: height"]) * np.float32(height) >= float(node["threshold"])
            node = nodes[node["at or above" if above else "below"]]
        assert (float(node["command"]),) == Controller(policy).step([height])
