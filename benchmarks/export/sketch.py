"""The exported sketch on a simulated board, controlling a simulator, while `mempi record` stores the run.

    python -m benchmarks.export.sketch RUN_FOLDER [--board uno] [--integer] [--seconds 10] [--explore 0.3]

The serial port is a pseudo-terminal, and opening it resets the board. The robot is held until it is armed.
benchmarks/export/boards describes the boards and the tools that they need.
"""

import argparse
import csv
import errno
import os
import subprocess
import sys
import time
import tty
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml

from benchmarks.export import boards
from mempi_torch import export_policy, load_policy
from mempi_torch.training.source import instantiated


def recorded(board: boards.Board, words: Sequence[str | Path]) -> int:
    """The exit status of `mempi record PORT words`."""
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    port, opened = os.ttyname(theirs), None
    os.close(theirs)
    os.set_blocking(ours, False)
    board.reset()
    board.plant.is_held = True
    with subprocess.Popen(
        [sys.executable, "-m", "mempi_torch", "record", port, *map(str, words)]
    ) as recorder:
        while recorder.poll() is None:
            is_open = True
            try:
                board.waiting += os.read(ours, 256)
            except OSError as error:
                is_open = error.errno != errno.EIO
            opened = opened or (is_open and time.monotonic())
            if not is_open or board.seconds > time.monotonic() - opened:
                time.sleep(0.002)
                continue
            board.plant.is_held &= b"control" not in board.waiting
            with suppress(OSError):
                os.write(ours, board.run(0.01))
    os.close(ours)
    return recorder.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path, help="a run folder")
    parser.add_argument("--board", default="uno", choices=[*boards.AVRS, *boards.MOCKS])
    parser.add_argument("--integer", action="store_true")
    parser.add_argument("--seconds", default="10")
    parser.add_argument("--explore")
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    policy, config = load_policy(given.run), yaml.safe_load((given.run / "config.yaml").read_bytes())
    plant = boards.Plant(instantiated(config["env"], config["name"]), policy, given.integer)
    with TemporaryDirectory() as scratch:
        out = given.out or Path(scratch) / "log.csv"
        sketch = export_policy(policy, "arduino", scratch, integer=given.integer)
        boards.fill_in(sketch, boards.FILLED_IN)
        command = boards.build(sketch, given.board, Path(scratch))
        if given.board in boards.AVRS:
            text, data, bss = map(int, boards.run(sketch, "avr-size", "sketch.elf").split()[6:9])
            print(f"sketch    {text + data:,} bytes of flash, {data + bss:,} of static RAM", flush=True)
        moving = ["--explore", given.explore] if given.explore else ["--arm"]
        with closing(boards.Board(command, plant)) as board:
            if status := recorded(board, ["--out", out, "--seconds", given.seconds, *moving]):
                return status
        with out.open(encoding="utf-8") as stream:
            rows = list(csv.DictReader(stream))
    steps = [round(float(row["time"]) / policy.time_step) for row in rows]
    logged = [[float(row[actuator.name]) for actuator in policy.interface.actuators] for row in rows]
    equal = int(np.isclose(logged, np.array(plant.commands)[steps]).all(1).sum())
    ticks = np.array(board.sensed) * 1e6
    jitter = np.ptp(ticks - np.arange(len(ticks)) * policy.time_step * 1e6)
    print(f"period    {np.diff(ticks).mean():,.1f} microseconds, with {jitter:.0f} of jitter, peak to peak")
    print(f"return    {sum(plant.rewards[: plant.simulator.horizon]):.5g} in the first episode's length")
    print(f"log       {equal:,} of the first {steps[-1] + 1:,} steps, with the commands that the plant got")
    return int(equal != len(rows))


if __name__ == "__main__":
    sys.exit(main())
