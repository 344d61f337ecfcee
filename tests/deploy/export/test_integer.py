import re
import subprocess
from dataclasses import replace
from fractions import Fraction
from functools import cache
from math import isfinite, pi

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.export import avr
from mempi_torch import Actuator, Controller, MempiError, Sensor, export_policy
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.scales import as_ratio, decimal_scale
from mempi_torch.deploy.export.trials import trial_readings
from tests.deploy.export.cases import GEAR, POLICIES, RANGE, TORQUE, as_numbers, episodes, play, random_policy
from tests.deploy.export.test_c_header import BUILDS, CPP, RUNNER, STRICT, build, output
from tests.deploy.export.test_trees import needs_avr, needs_gcc
from tests.deploy.export.trees import FILTERED, HEIGHT, TILT, TREES, random_tree

# Over 255 features, and links of 4 bytes.
WIDE = random_tree([HEIGHT, *(Sensor.discrete(f"x{k}", 16) for k in range(16))], [TORQUE], 124)
CASES = {name: (policy, None) for name, policy in POLICIES.items()} | TREES | FILTERED | {"wide": WIDE}
EXTREMES = [-(2**31), 1 - 2**31, -(2**30), -65537, -32768, -1, 0, 1, 32767, 65536, 2**30, 2**31 - 1]
INTEGER_RUNNER = (
    RUNNER.replace("float", "int32_t")
    .replace("in[0] > 0.0f", "in[0] & 1")
    .replace("in + 1", "in[0] & 2 ? NULL : in + 1")
)


@cache
def trial(case):
    """The rounded policy, and counts: the float tests' readings, the neighbours of marks, and extremes."""
    policy, readings = CASES[case]
    integers, rng = Rounded(policy), np.random.default_rng(0)
    counts = IntegerController(integers).counts
    found = [list(map(counts, episode[:100])) for episode in (readings or episodes(case))[-20:]]
    marks = [mark + step for marks in integers.marks for mark in marks[:12] for step in (-1, 0, 1)]
    base = [counts(row) for row in trial_readings(policy, (120,), rng).tolist()]
    is_continuous = [sensor.count is None for sensor in policy.interface.inputs]
    for pool, share in ((marks or [0], 0.4), (EXTREMES, 0.9)):
        changed = rng.random(np.shape(base)) < np.where(is_continuous, share, 0.05)
        found.append(np.where(changed, rng.choice(pool, np.shape(base)), base).tolist())
    return integers, found, avr.expected(integers, found)


@needs_gcc
def test_c_equals_unbounded_arithmetic_on_any_input(tmp_path):
    source, dispatch = "#include <stdio.h>\n", ""
    for name, (policy, _) in CASES.items():
        export_policy(policy, "c", tmp_path, name, integer=True)
        source += INTEGER_RUNNER.format(name=name, NAME=name.upper())
        dispatch += f'if (argc == 2 && !strcmp(argv[1], "{name}")) return run_{name}();\n'
    source += f"int main(int argc, char **argv) {{\n{dispatch}return 2;\n}}\n"
    # With this flag, any floating point in the code is an error.
    program = build(tmp_path, [*BUILDS["sanitized"], "-mgeneral-regs-only"], main=source)
    subprocess.run([*CPP, *STRICT, "-fsyntax-only", "main.c"], cwd=tmp_path, check=True)
    for name in CASES:
        integers, counts, expected = trial(name)
        written = output(program, name, stdin=avr.as_records(integers, counts).tobytes())
        np.testing.assert_array_equal(np.frombuffer(written, np.int32), expected.ravel(), name)


@needs_avr
@pytest.mark.parametrize("case", ["changes", "mixed", "filters"])
def test_an_avr_and_a_cortex_m_give_the_same_commands(tmp_path, case):
    integers, counts, expected = trial(case)
    measured = avr.measure(integers, counts, tmp_path)
    np.testing.assert_array_equal(np.column_stack([measured.commands, measured.statuses]), expected)
    needed = subprocess.check_output(["avr-nm", "-u", tmp_path / "controller.o"], text=True)
    assert not re.search(r"sf|fp_", needed)
    if avr.missing_arm_tools():
        pytest.skip("needs gcc-arm-none-eabi and qemu-system-arm")
    np.testing.assert_array_equal(np.column_stack(avr.on_cortex_m(integers, counts, tmp_path)), expected)


@needs_avr
@pytest.mark.parametrize(("learned", "flash", "cycles"), [(False, 700, 400), (True, 6000, 4000)])
def test_flash_and_simulated_cycles(tmp_path, learned, flash, cycles):
    sensors, actuators = [Sensor.learned(f"x{k}") for k in range(8)], [TORQUE, Actuator("steer", range(9))]
    integers = Rounded(random_tree(sensors, actuators, 254, depth=9)[0] if learned else POLICIES["pendulum"])
    counts = avr.trial_episodes(integers, 100)
    measured = avr.measure(integers, counts, tmp_path)
    assert avr.disagreements(integers, counts, measured) == 0
    assert measured.flash_bytes <= flash and measured.cycles.max() <= cycles


def agreement(policy, readings, scales=None):
    """The share of steps with the commands and the status of the float controller."""
    found = play(IntegerController(Rounded(policy, scales)), readings)
    numbers = np.array([[*commands, avr.STATUSES.index(status)] for commands, status in found])
    return np.isclose(numbers, as_numbers(policy, play(Controller(policy), readings))).all(1).mean()


@pytest.mark.parametrize("case", POLICIES)
def test_declared_bins_act_as_the_float_controller_does(case):
    policy, rng = POLICIES[case], np.random.default_rng(1)
    readings = trial_readings(policy, (2, 60), rng)
    is_continuous = [sensor.count is None for sensor in policy.interface.inputs]
    readings += rng.uniform(0.001, 0.002, readings.shape) * is_continuous  # off the edges
    readings[:, 2::50, 0] = np.nan
    assert agreement(policy, readings.tolist()) == 1


def test_a_reading_on_a_decimal_edge_falls_above_it_and_one_count_less_below():
    sensor = Sensor("x", [-0.7, -0.1, 0, 0.1, 0.3, 123.456])
    policy = replace(random_policy([sensor], [Actuator.discrete("bin", 7)]), table=torch.arange(7)[None])
    controller = IntegerController(Rounded(policy))
    for k, edge in enumerate(sensor.edges):
        (count,) = controller.counts([edge])
        assert (controller.step_counts([count - 1]), controller.step_counts([count])) == ([k], [k + 1])


def test_a_chosen_scale_takes_raw_counts():
    policy = random_policy([Sensor("light", [99.5, 300, 512.25])], [TORQUE])
    assert agreement(policy, [[[count] for count in range(90, 520)]], {"light": 1}) == 1


@pytest.mark.parametrize("case", TREES | FILTERED)
def test_learned_cells_mostly_act_as_the_float_controller_does(case):
    policy, (readings, *_) = CASES[case]
    is_continuous = [sensor.count is None for sensor in policy.interface.inputs]
    moved = readings + np.random.default_rng(0).normal(0, 0.3, (4, *np.shape(readings))) * is_continuous
    assert agreement(policy, moved.tolist()) > 1 - 0.02 * len(policy.interface.actuators)


@settings(max_examples=6)
@given(size=st.floats(-4, 7), offset=st.floats(-1000, 1000), scale=st.sampled_from([None, 300, 12345.6]))
def test_learned_cells_survive_any_unit_offset_and_scale(size, offset, scale):
    policy, _ = random_tree([HEIGHT, TILT], [TORQUE], 20)
    unit, tree = torch.tensor([10.0**size, 1, 1]), policy.tree
    moved = replace(
        tree,
        weights=tree.weights / unit,
        thresholds=tree.thresholds + tree.weights[:, 0] * offset,
        typical=(tree.typical + torch.tensor([offset, 0])) * unit[:2],
    )
    readings = (np.random.default_rng(0).normal(size=(1, 100, 2)) + np.array([offset, 0])) * unit[:2].numpy()
    scales = {"height": scale / 10.0**size} if scale else None
    assert agreement(replace(policy, tree=moved), readings.tolist(), scales) >= 0.95


@pytest.mark.parametrize(
    ("values", "scale"),
    [([-2, 0, 2], 1), ([0.7, 4], 10), ([1e-3, -7.5], 1000), ([1 / 3, 1], 1e4), ([4e12], 1e-4)],
)
def test_commands_get_the_smallest_power_of_ten(values, scale):
    assert decimal_scale(values, "") == pytest.approx(scale)


@given(st.floats(-9, 9))
def test_a_stated_scale_is_accurate_and_fits_32_bits(power):
    ratio = as_ratio(10**power)
    assert max(ratio.numerator, ratio.denominator) < 2**31 and isfinite(ratio)
    assert abs(ratio / Fraction(10**power) - 1) < 1e-5


@needs_gcc
def test_the_macros_state_the_scales_and_the_labels(tmp_path):
    policy = random_policy(
        [Sensor("angle", [1], wrap=(-pi, pi)), GEAR], [TORQUE], training={"time_step": 0.02}
    )
    export_policy(policy, "c", tmp_path, integer=True)
    main = """#include <stdio.h>
    #include "policy.h"
    int main(void) {
        printf("%.3f %ld %d %ld %lu", (double)POLICY_READING_ANGLE_SCALE_NUM / POLICY_READING_ANGLE_SCALE_DEN,
               POLICY_READING_GEAR_SCALE_NUM, POLICY_READING_GEAR_IS_REVERSE, POLICY_COMMAND_TORQUE_SCALE_NUM,
               POLICY_TIME_STEP_US);
        return 0;
    }
    """
    assert output(build(tmp_path, ["gcc"], main=main)).decode() == f"{65536 / 2 / pi:.3f} 10 -15 10 20000"


@pytest.mark.parametrize(
    ("sensors", "scales", "message"),
    [
        ([RANGE], {"rang": 10}, "no reading 'rang'; did you mean range?"),
        ([RANGE], {"range": 0}, "needs a number of counts per unit"),
        ([RANGE], {"range": float("nan")}, "needs a number of counts per unit"),
        ([Sensor("far", [1e6])], {"far": 1e6}, r"give a scale of at most 1.07e\+03"),
        ([Sensor("far", [1e30])], None, "declare it in another unit"),
        ([Sensor("near", values=[0, 1e-20])], None, "declare it in another unit"),
        ([GEAR], {"gear": 10}, "is discrete"),
        ([Sensor("a", wrap=(0, 1))], {"a": 10}, "always has 65536 counts"),
        ([Sensor("a", wrap=(0, 1)), Sensor("b", wrap=(0, 2), change_of="a")], None, "with one period"),
    ],
)
def test_refuses_what_integers_cannot_hold(tmp_path, sensors, scales, message):
    with pytest.raises(MempiError, match=message):
        export_policy(random_policy(sensors, [TORQUE]), "c", tmp_path, integer=True, scales=scales)
    assert not list(tmp_path.iterdir())
