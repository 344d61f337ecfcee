import subprocess
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.export import avr
from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.storage import save_policy
from tests.deploy.export.cases import POLICIES, TORQUE, as_numbers, episodes, random_policy, reference

pytestmark = pytest.mark.skipif(bool(avr.missing_tools()), reason="needs avr-gcc and simavr")


# Each kind of arithmetic and of table, since an int has only 16 bits here and floats are done in software.
@pytest.mark.parametrize(
    "case",
    ["hold", "changes", "learned", "window_actions", "columns_256", "entries_2000", "stages_256", "rows_300"],
)
def test_agrees_with_the_reference_under_simavr(tmp_path, case):
    measured = avr.measure(POLICIES[case], episodes(case), tmp_path)
    found = np.column_stack([measured.commands, measured.statuses])
    np.testing.assert_array_equal(found, as_numbers(POLICIES[case], reference(case)))


def test_a_stationary_pendulum_runs_in_2_kb_of_flash_and_32_bytes_of_ram(tmp_path):
    measured = avr.measure(POLICIES["pendulum"], episodes("pendulum"), tmp_path)
    found = np.column_stack([measured.commands, measured.statuses])
    np.testing.assert_array_equal(found, as_numbers(POLICIES["pendulum"], reference("pendulum")))
    assert POLICIES["pendulum"].table.numel() < measured.flash_bytes <= 2048
    assert measured.state_bytes == 1
    assert 2 < measured.stack_bytes <= 32 - measured.state_bytes


def test_a_run_longer_than_the_flash_carries_its_state_on(tmp_path, monkeypatch):
    monkeypatch.setattr(avr, "FLASH_BYTES", 4096)
    policy, long_episode = POLICIES["changes"], [episodes("changes")[-1][:60]]
    assert avr.disagreements(policy, long_episode, avr.measure(policy, long_episode, tmp_path)) == 0


def test_compiles_as_an_arduino_sketch_does(tmp_path):
    for name, policy in POLICIES.items():
        export_policy(policy, "c", tmp_path, name)
    (tmp_path / "sketch.cpp").write_text("".join(f'#include "{name}.h"\n' for name in POLICIES))
    command = ["avr-g++", *(flag.replace("c99", "gnu++11") for flag in avr.COMPILER[1:]), "-c", "sketch.cpp"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_benchmark_reports_sizes_and_agreement(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(avr, "trial_episodes", partial(avr.trial_episodes, steps=200))
    save_policy(POLICIES["hold"], tmp_path / "policy.json")
    assert avr.main([str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    titles = ["flash", "RAM", "cycles", "commands", *([] if avr.missing_arm_tools() else ["Cortex-M"])]
    assert [line.split()[0] for line in printed.splitlines()] == titles
    assert "200 of 200 steps" in printed


def test_the_benchmark_notices_another_table(tmp_path):
    policy = POLICIES["pendulum"]
    readings = avr.trial_episodes(policy, steps=100)
    measured = avr.measure(replace(policy, table=(policy.table + 1) % 7), readings, tmp_path)
    assert avr.disagreements(policy, readings, measured) == (measured.statuses == 0).sum() > 90


def test_a_table_too_large_for_the_processor_says_what_to_do(tmp_path, capsys):
    save_policy(random_policy([Sensor.discrete("code", 200)], [TORQUE], stages=200), tmp_path / "policy.json")
    assert avr.main([str(tmp_path)]) == 2
    assert "takes 40000 bytes, but an AVR array holds 32767" in capsys.readouterr().err
