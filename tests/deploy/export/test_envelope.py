"""Each export's answer to whether a reading is outside the envelope."""

import csv
import json
import runpy
from dataclasses import replace
from math import inf, nan, pi

import numpy as np
import pytest

from mempi_torch import MempiError, Sensor, export_policy, load_policy, save_policy
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.policy.envelope import OPEN, outside
from tests.deploy.export.cases import POLICIES, RANGE, TORQUE, WALL, as_float32, random_policy
from tests.deploy.export.test_c_header import BUILDS, build, output
from tests.deploy.export.test_trees import needs_gcc

INPUTS = [WALL, RANGE, Sensor("angle", [0], wrap=(-pi, pi)), Sensor("depth", [1])]
POLICY = random_policy(INPUTS, [TORQUE], envelope=[None, (-0.5, 2), (2.5, 4), (-OPEN, 3)])
BY_HAND = [
    ([0, -0.5, 3, 3], []),
    ([0, 2, -3, -1e30], []),  # the arc crosses the end of the wrap
    ([7, nan, nan, nan], []),
    ([0, -0.51, 3 + 20 * pi, 0], ["range"]),
    ([0, inf, 0, 0], ["range", "angle"]),
    ([0, 0, 2.49, 0], ["angle"]),
    ([0, 0, 4.01 - 2 * pi, 3.01], ["angle", "depth"]),
    ([0, 0, 3.99 - 2 * pi, 3.01], ["depth"]),
]
ON_LIMITS = as_float32([[0, -0.5, 2.5, 3], [0, 2, 4, 3], [0, 0, 2.5 - 2 * pi, 0], [0, 0, 4 + 2 * pi, 0]])
READINGS = [row for row, _ in BY_HAND]
READINGS += np.vstack([ON_LIMITS, np.nextafter(ON_LIMITS, 99), np.nextafter(ON_LIMITS, -99)]).tolist()
EXPECTED = [outside(POLICY.envelope, INPUTS, row) for row in READINGS]
NAMES = [sensor.name for sensor in INPUTS]
MAIN = """#include <stdio.h>
#include "policy.h"
int main(void) {
    %s in[POLICY_READINGS];
    while (fread(in, sizeof in, 1, stdin) == 1) putchar(policy_outside(in));
    return policy_outside(NULL);
}
"""


def first(names):
    return 1 + NAMES.index(names[0]) if names else 0


def test_the_reference_and_python_agree_with_cases_worked_by_hand(tmp_path):
    assert EXPECTED[: len(BY_HAND)] == [names for _, names in BY_HAND]
    controller = runpy.run_path(export_policy(POLICY, "python", tmp_path))["Controller"]()
    assert list(map(controller.outside, READINGS)) == EXPECTED
    assert controller.step([0, 99, 0, 0]) and controller.status == "ok"


@needs_gcc
@pytest.mark.parametrize("compiler", ["sanitized", "fast math"])
def test_c_agrees(tmp_path, compiler):
    export_policy(POLICY, "c", tmp_path)
    program = build(tmp_path, BUILDS[compiler], main=MAIN % "float")
    assert list(output(program, stdin=as_float32(READINGS).tobytes())) == list(map(first, EXPECTED))


@needs_gcc
def test_integer_c_agrees(tmp_path):
    export_policy(POLICY, "c", tmp_path, integer=True)
    cases = [case for case in BY_HAND if np.all(np.abs(case[0]) < 1e3)]
    counts = np.array([IntegerController(Rounded(POLICY)).counts(row) for row, _ in cases], "<i4")
    program = build(tmp_path, BUILDS["sanitized"], main=MAIN % "int32_t")
    assert list(output(program, stdin=counts.tobytes())) == [first(names) for _, names in cases]


def test_onnx_has_a_second_model_that_another_export_does_not_leave_stale(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    assert len(runtime.InferenceSession(export_policy(POLICY, "onnx", tmp_path)).get_outputs()) == 5
    for policy, expected in ((POLICY, EXPECTED), (replace(POLICY, envelope=()), [[]] * len(READINGS))):
        export_policy(policy, "onnx", tmp_path)
        session = runtime.InferenceSession(tmp_path / "policy_envelope.onnx")
        (found,) = session.run(None, {"readings": as_float32(READINGS)})
        assert [np.compress(row, NAMES).tolist() for row in found] == expected


def test_the_csv_lists_the_limits(tmp_path):
    with export_policy(POLICY, "csv", tmp_path).open(encoding="utf-8-sig", newline="") as stream:
        settings = {row[1]: row[2] for row in csv.reader(stream) if row[1].startswith("envelope")}
    assert (settings["envelope.1.low"], settings["envelope.2.high"], len(settings)) == ("-0.5", "4.0", 6)


def test_it_is_stored_in_format_3_and_a_policy_without_one_in_its_old_format(tmp_path):
    for policy, version in ((POLICY, 3), (POLICIES["hold"], 1)):
        save_policy(policy, tmp_path / "policy.json")
        assert json.loads((tmp_path / "policy.json").read_text())["format_version"] == version
        assert load_policy(tmp_path).envelope == policy.envelope


@pytest.mark.parametrize(
    ("envelope", "message"),
    [
        ({}, "must be a list"),
        ([None], "an entry for each of 4 readings"),
        ([[0, 1], None, None, None], "'wall' must be null"),
        ([None, [2, 1], None, None], r"'range' must be \[low, high\]"),
        ([None, [1], None, None], r"'range' must be \[low, high\]"),
        ([None, 5, None, None], "must be a list of numbers"),
        ([None, [0, nan], None, None], "must be finite"),
        ([None, None, [0, 7], None], "less than a turn"),
        ([None, None, [90, 91], None], "less than a turn"),
    ],
)
def test_a_damaged_envelope_is_refused(tmp_path, envelope, message):
    path = tmp_path / "policy.json"
    save_policy(POLICY, path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"envelope": envelope}))
    with pytest.raises(MempiError, match=message):
        load_policy(path)
