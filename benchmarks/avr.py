"""Flash, RAM and cycles per step of a policy's C export on an ATmega328P, the Arduino Uno's processor.

    python benchmarks/avr.py POLICY

Runs the export under simavr, and fails if a command differs from the reference controller's.
Needs Debian's gcc-avr, avr-libc and simavr.
"""

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from mempi_torch.declarations.sensors import Sensor
from mempi_torch.errors import MempiError, require
from mempi_torch.export.formats import export_policy
from mempi_torch.export.layout import STATUSES
from mempi_torch.policy.controller import Controller
from mempi_torch.policy.storage import load_policy
from mempi_torch.policy.table import Policy

Episodes = Sequence[Sequence[Sequence[float]]]

PROCESSOR, HERTZ, FLASH_BYTES = "atmega328p", 16_000_000, 32_768
COMPILER = ["avr-gcc", f"-mmcu={PROCESSOR}", "-std=c99", "-Os", "-Wall", "-Wextra", "-Werror", "-pedantic"]
HARNESS_BYTES = 1300  # of flash, kept free for HARNESS itself

# A file of its own, so that the compiler cannot fold the controller into its caller.
CONTROLLER = """
#include "policy.h"
policy_state state;
void reset(void) { policy_reset(&state); }
uint8_t step(const float *readings, float *commands) {
    return (uint8_t)policy_step(&state, readings, commands);
}
"""
# Plays the records in trial.h, each a reset flag and the readings, and prints 32-bit words in hexadecimal.
# The state is printed last, so that a run too long for the flash can go on in the next program.
HARNESS = r"""
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <util/delay_basic.h>
#include "policy.h"
#include "trial.h"
#ifdef POLICY_FEATURES
#define PAINTED (160 + 4 * POLICY_FEATURES)
#else
#define PAINTED 160
#endif

extern policy_state state;
void reset(void);
uint8_t step(const float *readings, float *commands);

static volatile uint16_t overflows;
ISR(TIMER1_OVF_vect) { ++overflows; }

static void put(char c) {
    UDR0 = c;
    _delay_loop_1(70); /* simavr sleeps in real time when a program polls the port */
}

static void print(uint32_t word) {
    put('<');
    for (int8_t shift = 28; shift >= 0; shift -= 4) put("0123456789abcdef"[(word >> shift) & 15]);
    put('\n');
}

int main(void) {
    static float record[1 + POLICY_READINGS], commands[POLICY_COMMANDS];
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1 << CS10;
    TIMSK1 = 1 << TOIE1;
    memcpy_P(&state, saved_state, sizeof state);
    for (uint16_t k = 0; k < sizeof records / sizeof record; ++k) {
        memcpy_P(record, records + k * sizeof record, sizeof record);
        if (record[0] > 0.0f) reset();
        volatile uint8_t *const top = (volatile uint8_t *)SP;
        const uint8_t paint = k & 1 ? 0xA5 : 0x5A;
        for (int16_t depth = 0; depth < PAINTED; ++depth) top[-depth] = paint;
        TCNT1 = 0;
        sei(); /* lets an overflow from before this step pass */
        _delay_loop_1(2);
        overflows = 0;
        TCNT1 = 0;
        const uint8_t status = step(record + 1, commands);
        const uint16_t cycles = TCNT1;
        const uint16_t laps = overflows;
        cli();
        int16_t stack = PAINTED;
        while (stack && top[1 - stack] == paint) --stack;
        for (uint8_t c = 0; c < POLICY_COMMANDS; ++c) {
            uint32_t bits;
            memcpy(&bits, &commands[c], sizeof bits);
            print(bits);
        }
        print(status);
        print(cycles + 65536ul * laps);
        print(stack);
    }
    for (uint16_t k = 0; k < sizeof state; ++k) print(((uint8_t *)&state)[k]);
    sleep_enable();
    sleep_cpu(); /* with interrupts off, this ends the simulation */
    return 0;
}
"""


class Measurement(NamedTuple):
    """flash_bytes includes the float routines that the controller pulls in; stack_bytes is the deepest seen.

    commands: [steps, actuators] float32. statuses and cycles: [steps].
    """

    flash_bytes: int
    state_bytes: int
    stack_bytes: int
    commands: np.ndarray
    statuses: np.ndarray
    cycles: np.ndarray


def missing_tools() -> list[str]:
    return [tool for tool in ("avr-gcc", "avr-size", "simavr") if not shutil.which(tool)]


def measure(policy: Policy, episodes: Episodes, folder: Path) -> Measurement:
    """Build in `folder`, and play each episode of readings from a reset."""
    require(not missing_tools(), f"{', '.join(missing_tools())} not found; install gcc-avr, avr-libc, simavr")
    export_policy(policy, "c", folder)
    (folder / "controller.c").write_text(CONTROLLER)
    (folder / "harness.c").write_text(HARNESS)
    (folder / "empty.c").write_text("int main(void) { return 0; }\n")
    _run(folder, *COMPILER, "-c", "controller.c")
    flash, ram = _footprint(folder, "empty.c", "controller.o") - _footprint(folder, "empty.c")

    with np.errstate(over="ignore"):
        records = np.array([[k == 0, *row] for rows in episodes for k, row in enumerate(rows)]).astype("<f4")
    batch = (FLASH_BYTES - HARNESS_BYTES - flash - ram) // records[0].nbytes
    require(batch > 0, f"the controller takes {flash:,} bytes of flash, which leaves no room to run it")
    state, results = bytes(int(ram)), []
    for start in range(0, len(records), batch):
        words = _simulate(folder, records[start : start + batch], state)
        results.append(words[:-ram])
        state = bytes(words[-ram:].tolist())
    table = np.concatenate(results).reshape(len(records), len(policy.interface.actuators) + 3)
    statuses, cycles, stack = table[:, -3:].T
    commands = table[:, :-3].copy().view(np.float32)
    return Measurement(int(flash), int(ram), int(stack.max()), commands, statuses, cycles)


def _run(folder: Path, *command: str) -> str:
    try:
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired as error:
        raise MempiError(f"{command[0]} did not finish in {error.timeout:.0f} s") from error
    causes = re.findall(r".*(?:error:|will not fit|not within).*", result.stderr) or [result.stderr[-200:]]
    require(result.returncode == 0, f"{command[0]} failed: {' '.join(causes[0].split())}")
    return result.stdout + result.stderr


def _footprint(folder: Path, *sources: str) -> np.ndarray:
    """(flash, static RAM) of the linked program, in bytes."""
    _run(folder, *COMPILER, *sources, "-o", "size.elf")
    text, data, bss = map(int, _run(folder, "avr-size", "size.elf").splitlines()[1].split()[:3])
    return np.array([text + data, data + bss])


def _simulate(folder: Path, records: np.ndarray, state: bytes) -> np.ndarray:
    arrays = (
        f"static const uint8_t {name}[] PROGMEM = {{{','.join(map(str, content))}}};\n"
        for name, content in (("records", records.tobytes()), ("saved_state", state))
    )
    (folder / "trial.h").write_text("".join(arrays))
    _run(folder, *COMPILER, "harness.c", "controller.o", "-o", "trial.elf")
    printed = _run(folder, "simavr", "-m", PROCESSOR, "-f", str(HERTZ), "trial.elf")
    return np.array([int(word, 16) for word in re.findall(r"<([0-9a-f]{8})", printed)], np.uint32)


def trial_episodes(policy: Policy, steps: int = 2000) -> Episodes:
    """Random readings in episodes that outlast the table."""
    rng, length = np.random.default_rng(0), max(len(policy.table) + 10, 100)
    shape = (max(steps // length, 1), length)
    sensors = policy.interface.sensors
    ranges = [[]] * len(sensors) if policy.tree is None else policy.tree.typical.T.tolist()
    columns = [
        _readings(sensor, typical if sensor.is_learned else [], shape, rng)
        for sensor, typical in zip(sensors, ranges, strict=True)
        if sensor.change_of is None
    ]
    return np.stack(columns, axis=2).tolist()


def _readings(
    sensor: Sensor, typical: list[float], shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Over the sensor's range and beyond it. A fifth lie exactly on a bin edge, and a few are NaN."""
    if sensor.count is not None:
        readings = rng.choice(sensor.values or sensor.count, shape).astype(float)
    else:
        marks = np.array([*sensor.edges, *typical, *(sensor.wrap or ())] or [0.0])
        spare = np.ptp(marks) / 2 or 1.0
        spread = rng.uniform(marks.min() - spare, marks.max() + spare, shape)
        readings = np.where(rng.random(shape) < 0.2, rng.choice(marks, shape), spread)
    return np.where(rng.random(shape) < 0.005, np.nan, readings)


def disagreements(policy: Policy, episodes: Episodes, measured: Measurement) -> int:
    """The number of steps whose commands or status are not exactly the reference controller's."""
    controller, expected = Controller(policy), []
    for episode in episodes:
        controller.reset()
        for readings in episode:
            commands = zip(policy.interface.actuators, controller.step(readings), strict=True)
            numbers = [a.values[a.labels.index(c)] if isinstance(c, str) else c for a, c in commands]
            expected.append([*numbers, STATUSES.index(controller.status)])
    found = np.column_stack([measured.commands, measured.statuses])
    return int((found != np.array(expected, np.float32)).any(axis=1).sum())


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("policy", help="a policy.json, or a run folder")
    try:
        policy = load_policy(parser.parse_args(arguments).policy)
        episodes = trial_episodes(policy)
        with TemporaryDirectory() as folder:
            measured = measure(policy, episodes, Path(folder))
    except MempiError as error:
        print(error, file=sys.stderr)
        return 2
    wrong, steps = disagreements(policy, episodes, measured), len(measured.cycles)
    worst = int(measured.cycles.max())
    print(f"flash     {measured.flash_bytes:,} bytes")
    print(f"RAM       {measured.state_bytes:,} + {measured.stack_bytes} bytes (state + deepest stack)")
    print(
        f"cycles    {np.median(measured.cycles):,.0f} a step (median), {worst:,} at most: "
        f"{worst / HERTZ * 1e6:,.0f} microseconds at {HERTZ // 10**6} MHz"
    )
    print(f"commands  {steps - wrong:,} of {steps:,} steps equal the reference")
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
