"""The exported sketch on a simulated Uno, controlling a simulator, while `mempi record` stores the run.

    python benchmarks/sketch.py RUN_FOLDER [--integer] [--seconds 10] [--explore 0.3] [--out LOG.csv]

The sketch's sensors and motors are the simulator's, over the board's one serial port. All else on that port
passes through a pseudo-terminal. Needs Debian's gcc, gcc-avr, avr-libc, libsimavr-dev and arduino-core-avr.
"""

import argparse
import csv
import os
import re
import shutil
import struct
import subprocess
import sys
import time
import tty
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
import yaml

from mempi_torch import Policy, Simulator, export_policy, load_policy
from mempi_torch.export.integer_controller import IntegerController
from mempi_torch.export.rounding import rounded
from mempi_torch.runtime.errors import require
from mempi_torch.training.source import instantiated

HERTZ, SLICE = 16_000_000, 8000  # cycles between two looks at the serial port
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
CORE = (
    "wiring.c",
    "wiring_analog.c",
    "wiring_digital.c",
    "hooks.c",
    "main.cpp",
    "abi.cpp",
    "HardwareSerial.cpp",
    "HardwareSerial0.cpp",
    "Print.cpp",
)
UNO = ["-mmcu=atmega328p", f"-DF_CPU={HERTZ}L", "-Os", "-ffunction-sections", "-fdata-sections"]
UNO += ["-I", f"{ARDUINO}/cores/arduino", "-I", f"{ARDUINO}/variants/standard"]
CPP = ["avr-g++", *UNO, "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]

# What a user fills in. The bytes 1 and 2 are in no line of the sketch's own.
SENSE, DRIVE = 1, 2
FILLED_IN = {
    r"  return false;  // make this true.*": """
  Serial.write(1);
  for (size_t k = 0; k < 4 * POLICY_READINGS; ++k) {
    while (!Serial.available()) {}
    ((uint8_t *)readings)[k] = Serial.read();
  }
  while (!Serial.available()) {}
  return Serial.read();""",
    r"  \(void\)commands;\n(?=})": """
  Serial.write(2);
  Serial.write((const uint8_t *)commands, 4 * POLICY_COMMANDS);
""",
}
# For each line of input, sends its hexadecimal bytes, runs a slice, and prints `cycle byte` for each one out.
EMULATOR = r"""
#include <stdio.h>
#include <stdlib.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>

static void sent(avr_irq_t *irq, uint32_t byte, void *avr) {
    printf("%llu %u ", (unsigned long long)((avr_t *)avr)->cycle, byte);
}

int main(int count, char **words) {
    static uint8_t code[32768];
    static char line[4096];
    uint32_t quiet = 0;
    unsigned byte;
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr->frequency = atoi(words[2]);
    avr_loadcode(avr, code, fread(code, 1, sizeof code, fopen(words[1], "rb")), 0);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &quiet);
    avr_irq_t *port = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(port + UART_IRQ_OUTPUT, sent, avr);
    for (avr_cycle_count_t end = 0; fgets(line, sizeof line, stdin); puts(""), fflush(stdout)) {
        for (char *at = line; sscanf(at, "%2x", &byte) == 1; at += 2)
            avr_raise_irq(port + UART_IRQ_INPUT, byte);
        for (end += atoi(words[3]); avr->cycle < end;) if (avr_run(avr) >= cpu_Done) return 1;
    }
    return 0;
}
"""


def is_installed() -> bool:
    compilers = shutil.which("gcc") and shutil.which("avr-g++")
    return bool(compilers) and ARDUINO.exists() and Path("/usr/include/simavr").exists()


def _run(folder: Path, *command: str | Path) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    require(result.returncode == 0, f"{command[0]} failed: {result.stderr[:2000]}")
    return result.stdout


def build_tools(folder: Path) -> Path:
    """The emulator and Arduino's core, which every sketch shares."""
    (folder / "emulator.c").write_text(EMULATOR)
    _run(folder, "gcc", "-O2", "emulator.c", "-lsimavr", "-o", "emulator")
    for compiler, suffix in ((["avr-gcc", *UNO], ".c"), (CPP, ".cpp")):
        _run(folder, *compiler, "-c", *(ARDUINO / "cores/arduino" / f for f in CORE if f.endswith(suffix)))
    return folder


def build(sketch: Path, tools: Path, edits: dict[str, str] = FILLED_IN) -> Path:
    """The image of the flash, after one replacement for each pattern in the .ino file."""
    own = sketch / f"{sketch.name}.ino"
    text = own.read_text(encoding="utf-8")
    for pattern, replacement in edits.items():
        text, count = re.subn(pattern, replacement, text)
        require(count == 1, f"{pattern!r} is in the sketch {count} times")
    own.write_text(text, encoding="utf-8")
    _run(sketch, *CPP, "-Wall", "-Wextra", "-Werror", "-c", "-x", "c++", own.name, "-o", "sketch.o")
    _run(sketch, *CPP, "-Wl,--gc-sections", "sketch.o", *sorted(tools.glob("*.o")), "-o", "sketch.elf")
    _run(sketch, "avr-objcopy", "-O", "binary", "sketch.elf", "sketch.bin")
    return sketch / "sketch.bin"


class Plant:
    """One endless episode of a simulator, in the sketch's numbers. It keeps what was read and commanded."""

    def __init__(self, simulator: Simulator, policy: Policy, integer: bool) -> None:
        self.simulator, self._generator = simulator, torch.Generator().manual_seed(1)
        self._rounded = rounded(policy) if integer else None
        self._step = simulator.reset(1, self._generator)
        self.layout = struct.Struct(f"<{len(policy.interface.actuators)}{'i' if integer else 'f'}")
        self.readings: list[list[float]] = []
        self.commands: list[list[float]] = []
        self.rewards: list[float] = []
        self.works = True

    def sense(self) -> bytes:
        self.readings.append(self._step.readings[0].tolist())
        numbers = np.array(self.readings[-1], "<f4")
        if self._rounded is not None:
            numbers = np.array(IntegerController(self._rounded).counts(self.readings[-1]), "<i4")
        return numbers.tobytes() + bytes([self.works])

    def drive(self, data: bytes) -> None:
        if len(self.commands) == len(self.readings):  # at power-up
            return
        scales = 1 if self._rounded is None else self._rounded.command_scales
        self.commands.append((np.array(self.layout.unpack(data)) / scales).tolist())
        commands = torch.tensor(self.commands[-1:])
        self._step = self.simulator.step(self._step.state, commands, len(self.rewards), self._generator)
        self.rewards.append(float(self._step.reward))


class Board:
    """sensed: the cycle at which each step asked for its readings. waiting: bytes from the computer."""

    def __init__(self, image: Path, tools: Path, plant: Plant) -> None:
        command = [tools / "emulator", image, str(HERTZ), str(SLICE)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.plant, self.seconds, self.waiting = plant, 0.0, b""
        self.sensed: list[int] = []
        self._answer, self._commands = b"", None

    def run(self, seconds: float) -> bytes:
        """What the computer receives in that time."""
        received = bytearray()
        for _ in range(round(seconds * HERTZ / SLICE)):
            print(self._answer.hex(), file=self._process.stdin, flush=True)
            self._answer, self.seconds = b"", self.seconds + SLICE / HERTZ
            numbers = list(map(int, self._process.stdout.readline().split()))
            for cycle, byte in zip(numbers[::2], numbers[1::2], strict=True):
                if self._commands is not None:
                    self._take_command(byte)
                elif byte == DRIVE:
                    self._commands = b""
                elif byte == SENSE:
                    self.sensed.append(cycle)
                    self._answer += self.plant.sense()
                else:
                    received.append(byte)
        return bytes(received)

    def _take_command(self, byte: int) -> None:
        self._commands += bytes([byte])
        if len(self._commands) == self.plant.layout.size:
            self.plant.drive(self._commands)
            self._commands = None
            if self.sensed:  # just after a step, the computer's bytes cannot be taken for readings
                self._answer, self.waiting = self._answer + self.waiting[:24], self.waiting[24:]

    def close(self) -> None:
        self._process.communicate()


def recorded(board: Board, words: Sequence[str | Path]) -> int:
    """The exit status of `mempi record PORT words`. As an Uno does, the board waits for the port."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    command = [sys.executable, "-c", "from mempi_torch.cli.main import main; main()", "record"]
    start = None
    with subprocess.Popen([*command, os.ttyname(theirs), *map(str, words)]) as recorder:
        while recorder.poll() is None:
            with suppress(BlockingIOError):
                heard = os.read(ours, 256)
                board.waiting += heard if start else b""  # its bootloader takes the first bytes
                start = start or time.monotonic()
            if start is None or board.seconds > time.monotonic() - start:
                time.sleep(0.002)
            else:
                os.write(ours, board.run(0.01))
    os.close(ours)
    os.close(theirs)
    return recorder.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path, help="a run folder")
    parser.add_argument("--integer", action="store_true")
    parser.add_argument("--seconds", default="10")
    parser.add_argument("--explore")
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    policy, config = load_policy(given.run), yaml.safe_load((given.run / "config.yaml").read_bytes())
    plant = Plant(instantiated(config["env"], config["name"]), policy, given.integer)
    with TemporaryDirectory() as scratch:
        tools, out = build_tools(Path(scratch)), given.out or Path(scratch) / "log.csv"
        image = build(export_policy(policy, "arduino", scratch, integer=given.integer), tools)
        text, data, bss = map(int, _run(image.parent, "avr-size", "sketch.elf").split()[6:9])
        words = [
            "--out",
            out,
            "--seconds",
            given.seconds,
            *(["--explore", given.explore] if given.explore else []),
        ]
        with closing(Board(image, tools, plant)) as board:
            if status := recorded(board, words):
                return status
        with out.open(encoding="utf-8") as stream:
            rows = list(csv.DictReader(stream))
    logged = [[float(row[actuator.name]) for actuator in policy.interface.actuators] for row in rows]
    equal = int(np.isclose(logged, plant.commands[: len(logged)]).all(1).sum())
    ticks = np.array(board.sensed) / HERTZ * 1e6
    jitter = np.ptp(ticks - np.arange(len(ticks)) * policy.time_step * 1e6)
    print(f"sketch    {text + data:,} bytes of flash, {data + bss:,} of static RAM")
    print(f"period    {np.diff(ticks).mean():,.1f} microseconds, with {jitter:.0f} of jitter, peak to peak")
    print(f"return    {sum(plant.rewards[: plant.simulator.horizon]):.5g} in the first episode's length")
    print(f"log       {equal:,} of {len(rows):,} rows hold the commands that the plant got")
    return int(equal != len(rows))


if __name__ == "__main__":
    sys.exit(main())
