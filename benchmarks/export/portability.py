"""Does a policy's header compile cleanly for each kind of board, and what heap does MicroPython need?

    python -m benchmarks.export.portability POLICY...

Needs Debian's gcc-avr, avr-libc, gcc-arm-none-eabi, libnewlib-dev, gcc-riscv64-unknown-elf, gcc-xtensa-lx106
and the picolibc packages of those two, and MicroPython's Unix port, which conda-forge has.
"""

import argparse
import re
import shutil
import subprocess
import sys
from bisect import bisect_left
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mempi_torch import Controller, Policy, export_policy, load_policy
from mempi_torch.deploy.export.trials import trial_readings

_ARM = ["arm-none-eabi-gcc", "-mthumb", "-isystem/usr/include/newlib"]
COMPILERS = {
    "AVR": ["avr-gcc", "-mmcu=atmega2560"],
    "Cortex-M0": [*_ARM, "-mcpu=cortex-m0"],
    "Cortex-M4F": [*_ARM, "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"],
    "RISC-V": ["riscv64-unknown-elf-gcc", "--specs=picolibc.specs", "-march=rv32imc", "-mabi=ilp32"],
    "Xtensa": ["xtensa-lx106-elf-gcc"],
}
STRICT = ["-Os", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion"]
LANGUAGES = (["-xc", "-std=c99"], ["-xc++", "-std=c++11"])
CALLER = """#include "policy.h"
int control(policy_state *state, const NUMBER *readings, NUMBER *commands) {
    if (policy_outside(readings)) policy_reset(state);
    policy_applied(state, commands);
    return (int)policy_step(state, readings, commands);
}
"""
HEAPS = range(16, 2048, 4)  # KB
# It reads a line at a time, so that the trial takes none of the heap.
PLAYER = """
import struct, sys
from policy import Controller
controller = Controller()
for line in sys.stdin:
    readings = [struct.unpack("<f", bytes.fromhex(word))[0] for word in line.split()]
    controller.outside(readings)
    print(*[c if isinstance(c, str) else "%.5g" % c for c in controller.step(readings)])
"""


def complaints(policy: Policy, compiler: list[str], folder: Path) -> str:
    """All that the compiler says of the float and the integer header, as C and as C++."""
    (folder / "caller.c").write_text(CALLER)
    said = ""
    for number, language in product(("float", "int32_t"), LANGUAGES):
        export_policy(policy, "c", folder, integer=number != "float")
        command = [*compiler, *language, *STRICT, f"-DNUMBER={number}", "-c", "caller.c"]
        said += subprocess.run(command, cwd=folder, capture_output=True, text=True).stderr
    return said


def smallest_heap(policy: Policy, folder: Path, heaps: range = HEAPS) -> int | None:
    """The KB in which MicroPython compiles the module, and acts as `Controller` does for 100 steps."""
    export_policy(policy, "python", folder)
    readings = trial_readings(policy, (100,), np.random.default_rng(0)).astype("<f4")
    lines = "".join(row.tobytes().hex(" ", 4) + "\n" for row in readings)
    commands = map(Controller(policy).step, readings.tolist())
    expected = [" ".join(c if isinstance(c, str) else f"{c:.5g}" for c in row) for row in commands]

    def is_enough(heap: int) -> bool:
        command = ["micropython", "-X", f"heapsize={heap}k", "-c", PLAYER]
        result = subprocess.run(command, cwd=folder, input=lines, capture_output=True, text=True)
        return result.stdout.splitlines() == expected

    found = bisect_left(heaps, True, key=is_enough)
    return heaps[found] if found < len(heaps) else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("policies", type=Path, nargs="+", help="policy.json files, or run folders")
    paths, has_failed = parser.parse_args().policies, False
    tools = {"micropython", *(compiler[0] for compiler in COMPILERS.values())}
    if missing := sorted(tool for tool in tools if not shutil.which(tool)):
        parser.error(f"{', '.join(missing)} not found")
    for path in paths:
        with TemporaryDirectory() as scratch:
            policy, folder = load_policy(path), Path(scratch)
            said = {name: complaints(policy, compiler, folder) for name, compiler in COMPILERS.items()}
            heap = smallest_heap(policy, folder)
        clean = ", ".join(name for name, text in said.items() if not text)
        print(f"{path.name:<18}MicroPython heap {heap} KB; no warning for {clean}")
        for name, text in said.items():
            for line in re.findall(r"(?:warning|error): .*", text)[:1]:
                print(f"    {name}: {line}")
        has_failed |= heap is None or any(said.values())
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
