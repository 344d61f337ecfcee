"""Flash, RAM and cycles per step of a policy's C export on an ATmega328P, the Arduino Uno's processor.

    python -m benchmarks.export.avr POLICY [--integer]

Runs the export under simavr, and fails if a command differs from the reference controller's.
Needs Debian's gcc-avr, avr-libc and simavr. With gcc-arm-none-eabi, libnewlib-dev and qemu-system-arm,
it also runs the same header on a Cortex-M0.
"""

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from mempi_torch.deploy.export.c_header import c_header
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.plan import STATUSES
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.trials import trial_readings
from mempi_torch.policy.controller import Controller
from mempi_torch.policy.storage import load_policy
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import MempiError, require

# Of readings. For a rounded policy they are counts, and None stands for sensors that failed.
Episodes = Sequence[Sequence[Sequence[float] | None]]

PROCESSOR, HERTZ, FLASH_BYTES = "atmega328p", 16_000_000, 32_768
COMPILER = ["avr-gcc", f"-mmcu={PROCESSOR}", "-std=c99", "-Os", "-Wall", "-Wextra", "-Werror", "-pedantic"]
ARM_COMPILER = ["arm-none-eabi-gcc", "-mcpu=cortex-m0", "-mthumb", "-nostdlib", *COMPILER[2:]]
QEMU = ["qemu-system-arm", "-M", "microbit", "-nodefaults", "-display", "none", "-semihosting"]
HARNESS_BYTES = 1300  # of flash, kept free for HARNESS itself

# A file of its own, so that the compiler cannot fold the controller into its caller.
CONTROLLER = """
#include "policy.h"
#include "number.h"
policy_state state;
void reset(void) { policy_reset(&state); }
uint8_t step(const number *readings, number *commands) {
    return (uint8_t)policy_step(&state, readings, commands);
}
"""
# Plays the records in trial.h, from `as_records`. It prints words in hexadecimal, the lowest digit first.
# The state is printed last, so that a run too long for the flash can go on in the next program.
HARNESS = r"""
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <util/delay_basic.h>
#include "policy.h"
#include "number.h"
#include "trial.h"
#ifdef POLICY_FEATURES
#define PAINTED (160 + 4 * POLICY_FEATURES)
#else
#define PAINTED 160
#endif

extern policy_state state;
void reset(void);
uint8_t step(const number *readings, number *commands);

static volatile uint16_t overflows;
ISR(TIMER1_OVF_vect) { ++overflows; }

static void put(char c) {
    UDR0 = c;
    _delay_loop_1(32); /* simavr sleeps in real time when a program polls the port */
}

static void print(uint32_t word) {
    put('<');
    for (; word; word >>= 4) put("0123456789abcdef"[word & 15]);
    put('\n');
}

int main(void) {
    static number record[1 + POLICY_READINGS], commands[POLICY_COMMANDS];
    UCSR0A = 1 << U2X0;
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1 << CS10;
    TIMSK1 = 1 << TOIE1;
    memcpy_P(&state, saved_state, sizeof state);
    for (uint16_t k = 0; k < sizeof records / sizeof record; ++k) {
        memcpy_P(record, records + k * sizeof record, sizeof record);
        if ((uint8_t)record[0] & 1) reset();
        const number *volatile const readings = (uint8_t)record[0] & 2 ? NULL : record + 1;
        volatile uint8_t *const top = (volatile uint8_t *)SP;
        const uint8_t paint = k & 1 ? 0xA5 : 0x5A;
        for (int16_t depth = 0; depth < PAINTED; ++depth) top[-depth] = paint;
        TCNT1 = 0;
        sei(); /* lets an overflow from before this step pass */
        _delay_loop_1(2);
        overflows = 0;
        TCNT1 = 0;
        const uint8_t status = step(readings, commands);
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
# The same on a bare Cortex-M, which prints and ends through semihosting.
ARM_HARNESS = r"""
#include "controller.c"
#include "trial.h"

void *memset(void *to, int value, size_t size) {
    while (size--) ((volatile uint8_t *)to)[size] = (uint8_t)value;
    return to;
}

void *memcpy(void *to, const void *from, size_t size) {
    while (size--) ((volatile uint8_t *)to)[size] = ((const uint8_t *)from)[size];
    return to;
}

static void ask_host(int request, uintptr_t argument) {
    __asm__ volatile("mov r0, %0\n mov r1, %1\n bkpt 0xAB"
                     : : "r"(request), "r"(argument) : "r0", "r1", "memory");
}

static void print(uint32_t word) {
    char text[] = "<00000000\n";
    for (int k = 1; k <= 8; ++k, word >>= 4) text[k] = "0123456789abcdef"[word & 15];
    ask_host(4, (uintptr_t)text);
}

void _start(void) {
    for (size_t at = 0; at < sizeof records; at += sizeof(number) * (1 + POLICY_READINGS)) {
        number record[1 + POLICY_READINGS];
        union { number values[POLICY_COMMANDS]; uint32_t bits[POLICY_COMMANDS]; } commands;
        memcpy(record, records + at, sizeof record);
        if ((int)record[0] & 1) reset();
        const uint8_t status = step((int)record[0] & 2 ? NULL : record + 1, commands.values);
        for (int c = 0; c < POLICY_COMMANDS; ++c) print(commands.bits[c]);
        print(status);
    }
    ask_host(0x18, 0x20026);
}

__attribute__((section(".vectors"))) const struct { uint32_t stack; void (*start)(void); } vectors =
    {0x20004000, _start};
"""
ARM_LAYOUT = """
SECTIONS {
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .ARM.exidx : { *(.ARM.exidx*) }
    .bss 0x20000000 : { *(.bss*) }
}
"""


class Measurement(NamedTuple):
    """flash_bytes includes the float routines that the controller pulls in; stack_bytes is the deepest seen.

    commands: [steps, actuators] float32 or int32. statuses and cycles: [steps].
    """

    flash_bytes: int
    state_bytes: int
    stack_bytes: int
    commands: np.ndarray
    statuses: np.ndarray
    cycles: np.ndarray


def missing_tools() -> list[str]:
    return [tool for tool in ("avr-gcc", "avr-size", "simavr") if not shutil.which(tool)]


def missing_arm_tools() -> list[str]:
    return [tool for tool in (ARM_COMPILER[0], QEMU[0]) if not shutil.which(tool)]


def as_records(source: Policy | Rounded, episodes: Episodes) -> np.ndarray:
    """[steps, 1 + readings]. The first number has 1 for a reset, and 2 for sensors that failed."""
    is_integer = isinstance(source, Rounded)
    failed = [0] * len((source.policy if is_integer else source).interface.inputs)
    steps = [
        [(k == 0) + 2 * (row is None), *(row or failed)] for rows in episodes for k, row in enumerate(rows)
    ]
    with np.errstate(over="ignore"):
        return np.array(steps).astype("<i4" if is_integer else "<f4")


def _write_controller(source: Policy | Rounded, folder: Path) -> None:
    _write_header(b"".join(c_header(source, "policy")), isinstance(source, Rounded), folder)


def _write_header(header: bytes, is_integer: bool, folder: Path) -> None:
    (folder / "policy.h").write_bytes(header)
    (folder / "number.h").write_text(f"typedef {'int32_t' if is_integer else 'float'} number;\n")
    (folder / "controller.c").write_text(CONTROLLER)


def measure(source: Policy | Rounded, episodes: Episodes, folder: Path) -> Measurement:
    """Build in `folder`, and play each episode of readings from a reset."""
    header = b"".join(c_header(source, "policy"))
    return measure_header(header, as_records(source, episodes), folder)


def measure_header(header: bytes, records: np.ndarray, folder: Path) -> Measurement:
    """The same for any header with the names of an export. records: as from `as_records`."""
    require(not missing_tools(), f"{', '.join(missing_tools())} not found; install gcc-avr, avr-libc, simavr")
    _write_header(header, records.dtype.kind == "i", folder)
    (folder / "harness.c").write_text(HARNESS)
    _run(folder, *COMPILER, "-c", "controller.c")
    flash, ram = _footprint(folder, "controller.o") - _empty_footprint()

    batch = (FLASH_BYTES - HARNESS_BYTES - flash - ram) // records[0].nbytes
    require(batch > 0, f"the controller takes {flash:,} bytes of flash, which leaves no room to run it")
    state, results = bytes(int(ram)), []
    for start in range(0, len(records), batch):
        words = _simulate(folder, records[start : start + batch], state)
        results.append(words[:-ram])
        state = bytes(words[-ram:].tolist())
    table = np.concatenate(results).reshape(len(records), -1)
    statuses, cycles, stack = table[:, -3:].T
    commands = table[:, :-3].copy().view(records.dtype)
    return Measurement(int(flash), int(ram), int(stack.max()), commands, statuses, cycles)


def on_cortex_m(source: Policy | Rounded, episodes: Episodes, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The commands and the statuses, as in a Measurement."""
    _write_controller(source, folder)
    records = as_records(source, episodes)
    _write_trial(folder, "", records=records.tobytes())
    (folder / "arm.c").write_text(ARM_HARNESS)
    (folder / "arm.ld").write_text(ARM_LAYOUT)
    _run(
        folder,
        *ARM_COMPILER,
        "-isystem",
        "/usr/include/newlib",
        "-T",
        "arm.ld",
        "arm.c",
        "-lgcc",
        "-o",
        "arm.elf",
    )
    table = _words(_run(folder, *QEMU, "-kernel", "arm.elf")).reshape(len(records), -1)
    return table[:, :-1].copy().view(records.dtype), table[:, -1]


def _run(folder: Path, *command: str) -> str:
    try:
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired as error:
        raise MempiError(f"{command[0]} did not finish in {error.timeout:.0f} s") from error
    causes = re.findall(r".*(?:error:|will not fit|not within).*", result.stderr) or [result.stderr[-200:]]
    require(result.returncode == 0, f"{command[0]} failed: {' '.join(causes[0].split())}")
    return result.stdout + result.stderr


def _footprint(folder: Path, *sources: str) -> np.ndarray:
    """(flash, static RAM) of a program that holds these and does nothing, in bytes."""
    (folder / "empty.c").write_text("int main(void) { return 0; }\n")
    _run(folder, *COMPILER, "empty.c", *sources, "-o", "size.elf")
    text, data, bss = map(int, _run(folder, "avr-size", "size.elf").splitlines()[1].split()[:3])
    return np.array([text + data, data + bss])


@cache
def _empty_footprint() -> np.ndarray:
    with TemporaryDirectory() as folder:
        return _footprint(Path(folder))


def _write_trial(folder: Path, place: str, **arrays: bytes) -> None:
    lines = (
        f"static const uint8_t {name}[] {place} = {{{','.join(map(str, content))}}};\n"
        for name, content in arrays.items()
    )
    (folder / "trial.h").write_text("".join(lines))


def _words(printed: str) -> np.ndarray:
    return np.array([int(word[::-1] or "0", 16) for word in re.findall(r"<([0-9a-f]*)", printed)], np.uint32)


def _simulate(folder: Path, records: np.ndarray, state: bytes) -> np.ndarray:
    _write_trial(folder, "PROGMEM", records=records.tobytes(), saved_state=state)
    _run(folder, *COMPILER, "harness.c", "controller.o", "-o", "trial.elf")
    return _words(_run(folder, "simavr", "-m", PROCESSOR, "-f", str(HERTZ), "trial.elf"))


def trial_episodes(source: Policy | Rounded, steps: int = 2000) -> Episodes:
    """Random readings, a few of them NaN, in episodes that outlast the table."""
    policy = source.policy if isinstance(source, Rounded) else source
    rng, length = np.random.default_rng(0), max(len(policy.table) + 10, 100)
    readings = trial_readings(policy, (max(steps // length, 1), length), rng)
    episodes = np.where(rng.random(readings.shape) < 0.005, np.nan, readings).tolist()
    if isinstance(source, Rounded):
        return [list(map(IntegerController(source).counts, episode)) for episode in episodes]
    return episodes


def expected(source: Policy | Rounded, episodes: Episodes) -> np.ndarray:
    """[steps, commands + 1], the reference controller's commands and its status."""
    is_integer, rows = isinstance(source, Rounded), []
    controller = IntegerController(source) if is_integer else Controller(source)
    for episode in episodes:
        controller.reset()
        for readings in episode:
            if is_integer:
                numbers = controller.step_counts(readings)
            else:
                commands = zip(source.interface.actuators, controller.step(readings), strict=True)
                numbers = [actuator.number(command) for actuator, command in commands]
            rows.append([*numbers, STATUSES.index(controller.status)])
    return np.array(rows, np.int32 if is_integer else np.float32)


def disagreements(source: Policy | Rounded, episodes: Episodes, measured: Measurement) -> int:
    """The number of steps whose commands or status are not exactly the reference controller's."""
    return _unequal_rows(np.column_stack([measured.commands, measured.statuses]), expected(source, episodes))


def _unequal_rows(one: np.ndarray, other: np.ndarray) -> int:
    return int((one != other).any(axis=1).sum())


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("policy", help="a policy.json, or a run folder")
    parser.add_argument("--integer", action="store_true", help="the export without floating point")
    given = parser.parse_args(arguments)
    try:
        policy = load_policy(given.policy)
        source = Rounded(policy) if given.integer else policy
        episodes = trial_episodes(source)
        with TemporaryDirectory() as folder:
            measured = measure(source, episodes, Path(folder))
            runs = {"commands": (measured.commands, measured.statuses)}
            if not missing_arm_tools():
                runs["Cortex-M"] = on_cortex_m(source, episodes, Path(folder))
    except MempiError as error:
        print(error, file=sys.stderr)
        return 2
    reference, steps = expected(source, episodes), len(measured.cycles)
    wrong = {title: _unequal_rows(np.column_stack(run), reference) for title, run in runs.items()}
    worst = int(measured.cycles.max())
    print(f"flash     {measured.flash_bytes:,} bytes")
    print(f"RAM       {measured.state_bytes:,} + {measured.stack_bytes} bytes (state + deepest stack)")
    print(
        f"cycles    {np.median(measured.cycles):,.0f} a step (median), {worst:,} at most: "
        f"{worst / HERTZ * 1e6:,.0f} microseconds at {HERTZ // 10**6} MHz"
    )
    for title, count in wrong.items():
        print(f"{title}  {steps - count:,} of {steps:,} steps equal the reference")
    return 1 if any(wrong.values()) else 0


if __name__ == "__main__":
    sys.exit(main())
