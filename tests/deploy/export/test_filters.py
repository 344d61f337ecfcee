"""What the filters of each export do beyond following `Controller`, which test_trees.py checks."""

import csv
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch import Actuator, Controller, Memory, Policy, export_policy
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.rounding import GUARD_BITS, Rounded
from mempi_torch.policy.declarations.filters import Filter
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.tree import Tree
from tests.deploy.export.cases import as_float32, as_numbers
from tests.deploy.export.test_c_header import BUILDS, build, output
from tests.deploy.export.test_trees import needs_gcc
from tests.deploy.export.trees import FILTERED, HEIGHT

SWITCH = Actuator("switch", [0, 1])
# A record in is the readings and the commands that were applied; a record out is the table's commands.
OVERRIDING = """#include <stdio.h>
#include "policy.h"
int main(void) {
    static policy_state state;
    %s in[POLICY_READINGS + POLICY_COMMANDS], out[POLICY_COMMANDS];
    while (fread(in, sizeof in, 1, stdin) == 1) {
        policy_step(&state, in, out);
        policy_applied(&state, in + POLICY_READINGS);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def one_split(filters, weights, threshold, reaches, actuator=SWITCH):
    """The second value where the weighted sum of the filters is at or above the threshold."""
    tree = Tree(
        torch.tensor([[0.0, *weights]]),
        torch.tensor([float(threshold)]),
        torch.tensor([[1, 2]]),
        torch.tensor([0]),
        torch.tensor([[-1.0], [0], [1]]) * torch.tensor([1.0, *reaches]),
    )
    interface = Interface([HEIGHT], [actuator], Memory("filters"), filters)
    return Policy(torch.tensor([[0, 1]]), interface, stationary=True, tree=tree)


def overridden(step, applied, readings, commands):
    found = []
    for row, other in zip(readings, commands, strict=True):
        found.append(step(row))
        applied(other)
    return found


@needs_gcc
def test_filters_follow_the_commands_that_were_applied(tmp_path):
    policy, (readings, *_) = FILTERED["filters"]
    commands = np.random.default_rng(0).uniform(-8, 5, (len(readings), 3)).astype(np.float32).tolist()
    reference, module = Controller(policy), runpy.run_path(export_policy(policy, "python", tmp_path))
    expected = overridden(reference.step, reference.applied, readings, commands)
    assert expected != list(map(Controller(policy).step, readings))
    python = module["Controller"]()
    assert overridden(python.step, python.applied, readings, commands) == expected

    export_policy(policy, "c", tmp_path)
    program = build(tmp_path, BUILDS["sanitized"], main=OVERRIDING % "float")
    written = output(program, stdin=as_float32(np.hstack([readings, commands])).tobytes())
    numbers = as_numbers(policy, [(row, "ok") for row in expected])[:, :-1]
    np.testing.assert_array_equal(np.frombuffer(written, np.float32), numbers.ravel())

    export_policy(policy, "c", tmp_path, integer=True)
    integer = IntegerController(Rounded(policy))
    counts, commands = list(map(integer.counts, readings)), np.multiply(commands, 900).astype(int)
    commands[5::9], commands[6::9] = 2**31 - 1, -(2**31)
    program = build(tmp_path, BUILDS["sanitized"], main=OVERRIDING % "int32_t")
    written = output(program, stdin=np.hstack([counts, commands]).astype("<i4").tobytes())
    expected = overridden(integer.step_counts, integer.applied_counts, counts, commands.tolist())
    np.testing.assert_array_equal(np.frombuffer(written, np.int32), np.ravel(expected))


def test_python_takes_labels_as_applied_and_refuses_what_would_spoil_a_filter(tmp_path):
    controller = runpy.run_path(export_policy(FILTERED["filters"][0], "python", tmp_path))["Controller"]()
    controller.applied([0, "left", 0.1])
    for wrong in ([0, "left"], [0, "up", 0.1], [0, "left", float("nan")]):
        with pytest.raises(ValueError, match=r"commands|up|finite"):
            controller.applied(wrong)


@needs_gcc
@pytest.mark.parametrize("integer", [False, True])
def test_a_slow_filter_neither_drifts_nor_sticks_in_days_at_100_hz(tmp_path, integer):
    """The reading shakes, and in integers it also runs round int32_t many times. Then it stands."""
    slow = [Filter("change", "height", 16), Filter("command", "switch", 16)]
    policy = one_split(slow, [1e-6, 0.1], 0.3, [2e6, 1])
    export_policy(policy, "c", tmp_path, integer=integer, scales={"height": 1} if integer else None)
    main = """#include <stdio.h>
    #include "policy.h"
    int main(void) {
        static policy_state state;
        const NUMBER on[1] = {1};
        NUMBER in[1], out[1];
        uint32_t k, count = 0;
        for (k = 0; k < 22000000; ++k) {
            if (k < 20000000) count += k & 1 ? SPEED + 77u : SPEED - 77u;
            in[0] = (NUMBER)(int32_t)count;
            policy_step(&state, in, out);
            if (k < 20000000) policy_applied(&state, on);
            if (k % 2000000 == 1999999) printf("%f %f ", (double)state.filters[0], (double)state.filters[1]);
        }
        return 0;
    }
    """
    number, speed = ("int32_t", 400) if integer else ("float", 0)
    program = build(tmp_path, ["gcc", "-O2", f"-DNUMBER={number}", f"-DSPEED={speed}u"], main=main)
    *moving, standing = np.array(output(program).split(), float).reshape(-1, 2)
    if integer:
        gains = Rounded(policy, {"height": 1}).filter_gains
        assert (standing // 2**GUARD_BITS == 0).all()
        moving = moving / 2.0 ** np.add(gains, [0, 16])
    else:
        assert (abs(standing) < 1e-6).all()
    np.testing.assert_allclose(moving, [[speed * 2**16 + 38.5, 1]] * 10, rtol=5e-3)


@settings(max_examples=15)
@given(
    shift=st.integers(0, 16),
    unit=st.floats(-4, 5).map(lambda power: 10**power),
    values=st.sampled_from([[0, 1], [-12, 12], [1 / 3, 2 / 3], [-5e8, 5e8], [1000, 2000]]),
)
def test_integer_filters_stay_within_two_codes_of_the_formula(shift, unit, values):
    actuator, rng = Actuator("switch", values), np.random.default_rng(shift)
    filters, span = [Filter("change", "height", shift), Filter("command", "switch", shift)], np.ptp(values)
    policy = one_split(filters, [1 / unit, 1 / span], 0, [unit, span], actuator)
    policy = replace(
        policy, tree=replace(policy.tree, typical=policy.tree.typical * torch.tensor([unit, 1, 1]))
    )
    integers = Rounded(policy)
    controller, (scale,), (by_command,) = (
        IntegerController(integers),
        integers.reading_scales,
        integers.command_scales,
    )
    counts, decay = (rng.normal(size=300) * unit * scale).round().astype(int).tolist(), 1 - 2.0**-shift
    gains = 2.0 ** np.add(integers.filter_gains, [0, shift - integers.command_shifts[0]])
    exact, command = np.zeros(2), actuator.safe
    for before, now in zip(counts[:1] + counts, counts, strict=False):
        exact = decay * exact + [now - before, (1 - decay) * (command - actuator.safe) * by_command]
        controller.step_counts([now])
        command = rng.choice(values)
        controller.applied_counts([round(command * by_command)])
        assert abs(controller.state.filters - exact * gains).max() <= 2 * 2**GUARD_BITS


def test_a_split_on_the_difference_of_two_close_filters_survives_rounding():
    """With 8-bit weights, a third of these steps would go the other way."""
    filters = [Filter("change", "height", shift) for shift in (13, 14)]
    policy, steps = one_split(filters, [1, -0.997], 0, [1, 1]), np.arange(400)
    readings = (np.sin(steps / 25) + 0.5 * np.sin(steps / 3))[:, None].tolist()
    expected = np.ravel(list(map(Controller(policy).step, readings)))
    found = np.ravel(list(map(IntegerController(Rounded(policy)).step, readings)))
    assert 0.1 < expected.mean() < 0.9 and (found == expected).mean() > 0.93


def test_a_filter_that_is_nearly_always_0_has_room_for_its_rare_jump():
    filters = [Filter("change", "height", 0), Filter("command", "switch", 0)]
    policy = one_split(filters, [0.1, -1], 0.5, [1e-9, 1])
    controller = IntegerController(Rounded(policy))
    assert [controller.step([x])[0] for x in (0, 4, 10, 24, 24, 30, 46)] == [0, 0, 1, 0, 0, 1, 1]


def test_the_csv_names_each_filter(tmp_path):
    path = export_policy(FILTERED["command_filters"][0], "csv", tmp_path)
    with path.open(encoding="utf-8-sig", newline="") as stream:
        titles, *rows = csv.reader(stream)
    assert titles[-2:] == ["weight 2: mean(torque, 4)", "weight 3: mean(torque, 512)"]
    assert ["setting", "filters.2.shift", "9"] in [row[:3] for row in rows]
    assert {len(row) for row in rows} == {len(titles)}
