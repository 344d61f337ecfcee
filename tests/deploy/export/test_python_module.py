import json
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.controller import Controller
from tests.deploy.export.cases import AWKWARD_TEXT, POLICIES, episodes, play, reference

# Readings travel as bytes, since MicroPython's reading of a decimal may be off in the last place.
RUNNER = """
import json, struct, sys
sys.path.insert(0, {folder!r})
for name in {names!r}:
    module = __import__(name)
    controller, layout = module.Controller(), "<%dd" % (1 + len(module.READINGS))
    with open({folder!r} + "/" + name + ".bin", "rb") as stream:
        data = stream.read()
    for offset in range(0, len(data), struct.calcsize(layout)):
        record = struct.unpack_from(layout, data, offset)
        if record[0]:
            controller.reset()
        print(json.dumps([controller.step(record[1:]), controller.status]))
"""


def exported(case, folder):
    return runpy.run_path(export_policy(POLICIES[case], "python", folder))


@pytest.mark.parametrize("case", POLICIES)
def test_agrees_with_the_reference(tmp_path, case):
    assert play(exported(case, tmp_path)["Controller"](), episodes(case)) == reference(case)


@pytest.mark.parametrize(
    "interpreter", [[sys.executable, "-I", "-S"], ["micropython"]], ids=["bare", "micro"]
)
def test_agrees_on_an_interpreter_without_packages(tmp_path, interpreter):
    if not shutil.which(interpreter[0]):
        pytest.skip("needs micropython")
    for case, policy in POLICIES.items():
        export_policy(policy, "python", tmp_path, case)
        records = [[k == 0, *readings] for episode in episodes(case) for k, readings in enumerate(episode)]
        np.array(records, "<f8").tofile(tmp_path / f"{case}.bin")
    (tmp_path / "main.py").write_text(RUNNER.format(folder=str(tmp_path), names=list(POLICIES)))
    printed = subprocess.check_output([*interpreter, tmp_path / "main.py"]).splitlines()
    expected = [result for case in POLICIES for result in reference(case)]
    for line, (commands, status) in zip(printed, expected, strict=True):
        got_commands, got_status = json.loads(line)
        assert got_status == status
        assert tuple(got_commands) == commands or got_commands == pytest.approx(commands, rel=1e-6)


def test_takes_labels_none_and_numpy_values(tmp_path):
    readings = [
        ["reverse", 0.3],
        [np.str_("crawl"), np.float32(0.7)],
        ["overdrive", 0.3],
        ["neutral", "far"],
        [None, 0.3],
        np.array([0.1, -0.1]),
        np.array([0.1, 0.7], np.float32),
        np.array([0, 1]),
        (np.int64(0), np.float16(0.5)),
        (np.bool_(False), np.array(2.0)),
    ]
    results = play(exported("hold", tmp_path)["Controller"](), [readings])
    assert results == play(Controller(POLICIES["hold"]), [readings])
    assert [status for _, status in results] == ["ok"] * 2 + ["fault"] * 3 + ["ok"] * 5


def test_keeps_no_reference_to_a_reused_array(tmp_path):
    controller, buffer = exported("changes", tmp_path)["Controller"](), np.zeros(2, np.float32)
    sequence = episodes("changes")[-1][:50]
    commands = []
    for buffer[:] in sequence:
        commands.append(controller.step(buffer))
    assert commands == [c for c, _ in play(Controller(POLICIES["changes"]), [sequence])]


def test_names_the_readings_when_their_number_is_wrong(tmp_path):
    with pytest.raises(ValueError, match=r"\['angle', 'angular velocity'\], but got 3"):
        exported("pendulum", tmp_path)["Controller"]().step([1.0, 0.0, 0.0])


def test_names_and_units_stay_text(tmp_path):
    module = exported("awkward", tmp_path)
    expected = (*((text, text) for text in AWKWARD_TEXT), ("label", ""))
    assert module["READINGS"] == module["COMMANDS"] == expected
    sequence = [[0.0] * len(AWKWARD_TEXT) + [label] for label in AWKWARD_TEXT]
    assert play(module["Controller"](), [sequence]) == play(Controller(POLICIES["awkward"]), [sequence])
