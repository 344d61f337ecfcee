"""Simulated boards that run an exported sketch, with a simulator as its sensors and motors.

An Uno and a Mega run under simavr, with Arduino's own core, and the Mega with its boot loader. They need
Debian's gcc, gcc-avr, avr-libc, libsimavr-dev and arduino-core-avr. The others are mock cores, which need
only g++.
"""

import re
import shutil
import struct
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from mempi_torch import Policy, Simulator
from mempi_torch.deploy.export.integer_controller import IntegerController
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.runtime.errors import require

HERE, ARDUINO = Path(__file__).parent, Path("/usr/share/arduino/hardware/arduino/avr")
SLICE = 0.002  # seconds, as in link.h
STRICT = ["-Wall", "-Wextra", "-Werror"]
CORE = ["wiring.c", "wiring_analog.c", "wiring_digital.c", "hooks.c", "main.cpp", "abi.cpp", "Print.cpp"]
CORE += ["HardwareSerial.cpp", "HardwareSerial0.cpp"]


class Avr(NamedTuple):
    processor: str
    variant: str
    boot_loader: str | None
    boot_address: int

    @property
    def flags(self) -> list[str]:
        code = [
            f"-mmcu={self.processor}",
            "-DF_CPU=16000000L",
            "-Os",
            "-ffunction-sections",
            "-fdata-sections",
        ]
        return [*code, f"-I{ARDUINO}/cores/arduino", f"-I{ARDUINO}/variants/{self.variant}"]

    @property
    def cpp(self) -> list[str]:
        return ["avr-g++", *self.flags, "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]


AVRS = {
    "uno": Avr("atmega328p", "standard", None, 0),  # Debian's build of its boot loader does not fit the chip
    "mega": Avr("atmega2560", "mega", "stk500v2/stk500boot_v2_mega2560.hex", 0x3E000),
}
# Without the C++ library, which no Arduino sketch needs, and which takes most of the time to build one.
MOCK_COMPILER = ["gcc", "-std=gnu++11", "-nostdinc++", "-fno-exceptions", "-fno-threadsafe-statics"]
MOCK_COMPILER += [*STRICT, f"-I{HERE}/mock"]
_USB = ["-DROOM=63", "-DPACKET_WAIT=1000"]
MOCKS = {
    "plain": ["-DROOM=128"],
    "no_room": ["-DROOM=0", "-DBYTE_WAIT=87", "-DARDUINO_ARCH_RENESAS"],  # as on an Uno R4 WiFi
    "no_answer": ["-DPACKET_WAIT=1000"],
    "samd": [*_USB, "-DARDUINO_ARCH_SAMD", "-DUSBCON"],
    "stalling": _USB,  # the same, on a board that the sketch does not know
    "leonardo": ["-DBANK=64", "-DARDUINO_ARCH_AVR", "-DUSBCON"],
    "one_processor": ["-DROOM=128", "-DCONFIG_FREERTOS_UNICORE=1"],  # as on an ESP32-C3
}
# What a user fills in.
FILLED_IN = {
    r"  return false;  // make this true.*": "  return plant_sense(readings, 4 * POLICY_READINGS);",
    r"  \(void\)commands;\n(?=})": "  plant_drive(commands, 4 * POLICY_COMMANDS);\n",
}


def is_installed() -> bool:
    compilers = shutil.which("g++") and shutil.which("avr-g++")
    return bool(compilers) and ARDUINO.exists() and Path("/usr/include/simavr").exists()


def run(folder: Path, *command: str | Path) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    require(result.returncode == 0, f"{command[0]} failed: {result.stderr[:2000]}")
    return result.stdout


def fill_in(sketch: Path, edits: dict[str, str]) -> None:
    """One replacement for each pattern, in the .ino file."""
    own = sketch / f"{sketch.name}.ino"
    text = own.read_text(encoding="utf-8")
    for pattern, replacement in edits.items():
        text, count = re.subn(pattern, replacement, text)
        require(count == 1, f"{pattern!r} is in the sketch {count} times")
    own.write_text(text, encoding="utf-8")


def build(sketch: Path, board: str, tools: Path) -> list[str | Path]:
    """The command that runs the sketch on that board. tools: a folder for what all sketches share."""
    source = ["-x", "c++", f"{sketch.name}.ino"]
    if board in MOCKS:
        run(sketch, *MOCK_COMPILER, *MOCKS[board], *source, "-lm", "-o", "mock")
        return [sketch / "mock"]
    avr, core = AVRS[board], _core(board, tools)
    run(sketch, *avr.cpp, *STRICT, "-include", HERE / "avr_plant.h", "-c", *source, "-o", "sketch.o")
    run(sketch, *avr.cpp, "-Wl,--gc-sections", "sketch.o", *sorted(core.glob("*.o")), "-o", "sketch.elf")
    run(sketch, "avr-objcopy", "-O", "binary", "sketch.elf", "sketch.bin")
    flash = sketch / "sketch.bin"
    if avr.boot_loader:
        run(
            sketch, "avr-objcopy", "-Iihex", "-Obinary", ARDUINO / "bootloaders" / avr.boot_loader, "boot.bin"
        )
        flash.write_bytes(
            flash.read_bytes().ljust(avr.boot_address, b"\xff") + (sketch / "boot.bin").read_bytes()
        )
    return [tools / "emulator", avr.processor, flash, str(avr.boot_address)]


def _core(board: str, tools: Path) -> Path:
    avr, folder = AVRS[board], tools / board
    if not (tools / "emulator").exists():
        run(tools, "gcc", "-O2", HERE / "simavr.c", "-lsimavr", "-o", "emulator")
    if not folder.exists():
        folder.mkdir()
        for compiler, suffix in ((["avr-gcc", *avr.flags], ".c"), (avr.cpp, ".cpp")):
            run(folder, *compiler, "-c", *(ARDUINO / "cores/arduino" / f for f in CORE if f.endswith(suffix)))
    return folder


class Plant:
    """One endless episode of a simulator, in the sketch's numbers. It keeps what was read and commanded.

    is_held: it stands still, as in a hand. works: whether its sensors do.
    """

    def __init__(self, simulator: Simulator, policy: Policy, integer: bool = False) -> None:
        self.simulator, self._generator = simulator, torch.Generator().manual_seed(1)
        self._integers = IntegerController(Rounded(policy)) if integer else None
        self._scales = Rounded(policy).command_scales if integer else 1
        self._layout = struct.Struct(f"<{len(policy.interface.actuators)}{'i' if integer else 'f'}")
        self.now = simulator.reset(1, self._generator)
        self.readings: list[list[float]] = []
        self.commands: list[list[float]] = []
        self.rewards: list[float] = []
        self.works, self.is_held = True, False

    def sense(self) -> bytes:
        self.readings.append(self.now.readings[0].tolist())
        numbers = np.array(self.readings[-1], "<f4")
        if self._integers is not None:
            numbers = np.array(self._integers.counts(self.readings[-1]), "<i4")
        return numbers.tobytes() + bytes([self.works])

    def drive(self, data: bytes) -> list[float]:
        commands = (np.array(self._layout.unpack(data)) / self._scales).tolist()
        if len(self.commands) < len(self.readings):  # and not at power-up
            self.commands.append(commands)
            if not self.is_held:
                sent = torch.tensor([commands])
                self.now = self.simulator.step(self.now.state, sent, len(self.rewards), self._generator)
                self.rewards.append(float(self.now.reward))
        return commands


class Board:
    """sensed: the time of each call for readings. driven: the time and the commands of each call to drive.

    resets: the time of each by the watchdog.
    waiting: bytes from the computer. is_read: whether the computer takes what the board sends.
    """

    def __init__(self, command: list[str | Path], plant: Plant) -> None:
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.plant, self.seconds, self.waiting, self.is_read, self._is_reset = plant, 0.0, b"", True, False
        self.sensed: list[float] = []
        self.resets: list[float] = []
        self.driven: list[tuple[float, list[float]]] = []
        self._slice()

    def reset(self) -> None:
        """By its pin, as opening the port does. A mock has none."""
        self._is_reset = True

    def run(self, seconds: float) -> bytes:
        """What the computer receives in that time."""
        received = b""
        for _ in range(round(seconds / SLICE)):
            self._answer("R" if self._is_reset else "." if self.is_read else "U", self.waiting[:16])
            self.waiting, self.seconds, self._is_reset = self.waiting[16:], self.seconds + SLICE, False
            received += self._slice()
        return received

    def _answer(self, letter: str, data: bytes) -> None:
        print(letter + data.hex(), file=self._process.stdin, flush=True)

    def _slice(self) -> bytes:
        for line in self._process.stdout:
            if (found := re.fullmatch(r"([SDWE]) (\S+) (\w*)\n", line)) is None:
                continue  # simavr's own remarks
            kind, time, data = found[1], float(found[2]) / 1e6, bytes.fromhex(found[3])
            if kind == "E":
                return data
            if kind == "D":
                self.driven.append((time, self.plant.drive(data)))
            elif kind == "W":
                self.resets.append(time)
            else:
                self.sensed.append(time)
                self._answer(".", self.plant.sense())
        raise RuntimeError("the board crashed")

    def close(self) -> None:
        self._process.communicate()
