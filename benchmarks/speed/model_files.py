"""Time the file readers: a large model, files that must be refused, and logs of growing length.

    python -m benchmarks.speed.model_files [MODEL.pomdp] [--logs]

Each read runs in a fresh process with its address space capped at 4 GB, which needs Linux. The clock
starts after the imports. Without a model, a random one of about 3 MB is written.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch

from mempi_torch.models.files.model_file import load_model, save_model
from mempi_torch.models.random import random_model
from mempi_torch.runtime.errors import MempiError
from mempi_torch.sysid.logs.reader import read_log
from mempi_torch.sysid.logs.writer import LogWriter

MEMORY_CAP = 4 * 10**9
EPISODE_LENGTH = 50


@dataclass(frozen=True)
class Reading:
    """megabytes: the peak of resident memory, above what the imports took."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    refusal: str


def _read_capped(read: Callable[[Path], object], path: Path) -> Reading:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    warnings.simplefilter("ignore")
    before, refusal = psutil.Process().memory_info().rss, ""
    started, cpu_started = time.perf_counter(), time.process_time()
    try:
        read(path)
    except MempiError as error:
        refusal = str(error).replace(str(path), path.name)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    # getrusage would report the parent's peak where that is higher.
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return Reading(seconds, cpu_seconds, (peak - before) / 1e6, refusal)


def measure(read: Callable[[Path], object], path: Path) -> Reading:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_read_capped, read, path).result()


def write_random_model(path: Path) -> Path:
    model = random_model(120, 8, 30, 1)
    save_model(
        replace(
            model,
            observations=model.observations.expand(8, -1, -1),
            rewards=model.rewards[0],
            terminal=None,
            observes_after_action=True,
        ),
        path,
    )
    return path


def write_faulty_models(model: Path, folder: Path) -> list[Path]:
    """Faults are put at the end of the file, where they take longest to reach."""
    content = model.read_bytes()
    faulty = {
        "billion.pomdp": b"states: 1000000000 actions: 2 observations: 2 T: * uniform",
        "half.pomdp": content[: len(content) // 2],
        "nan.pomdp": content + b"\nT: 0 : 0 : 0 nan\n",
        "negative.pomdp": content + b"\nT: 0 : 0 : 0 -0.5\n",
    }
    for name, text in faulty.items():
        (folder / name).write_bytes(text)
    arrays = {"observations": np.ones((1000, 1)), "rewards": np.ones((1000, 4)), "start": np.full(1000, 1e-3)}
    transitions = np.full((1000, 4, 1000), 1e-3)
    for name, value in (("nan.npz", np.nan), ("negative.npz", -0.5)):
        transitions[-1, -1, -1] = value
        np.savez(folder / name, transitions=transitions, allow_pickle=False, **arrays)
    (folder / "half.npz").write_bytes((folder / "nan.npz").read_bytes()[: transitions.nbytes // 2])
    return [folder / name for name in (*faulty, "half.npz", "nan.npz", "negative.npz")]


def write_log(path: Path, rows: int) -> Path:
    """Shuffled rows whose rewards all differ, which is the reader's hardest case."""
    generator = torch.Generator().manual_seed(0)
    row = torch.randperm(rows, generator=generator)
    indices = [torch.randint(count, (rows,), generator=generator) for count in (4096, 144, 5)]
    rewards = torch.randn(rows, generator=generator, dtype=torch.float64)
    with closing(LogWriter(path)) as writer:
        episode, step = row // EPISODE_LENGTH, row % EPISODE_LENGTH
        writer.write(episode, step, indices[0], indices[1], indices[2], rewards, step == EPISODE_LENGTH - 1)
    return path


def write_robot_log(path: Path, rows: int) -> Path:
    """Times and readings that nearly all differ, with a pause after every episode."""
    random, row = np.random.default_rng(0), np.arange(rows)
    times = 0.02 * row + row // EPISODE_LENGTH + random.uniform(0, 0.002, rows)
    table = np.column_stack([times, random.normal(size=(rows, 4))])
    np.savetxt(path, table, "%.6f", ",", header="time,angle,gyro,pwm,reward\ns,rad,rad/s,V,", comments="")
    return path


def report(name: str, reading: Reading, baseline: Reading) -> None:
    print(
        f"{name:20} {reading.seconds:6.3f} s, "
        f"CPU {reading.cpu_seconds:6.3f} s ({reading.cpu_seconds / baseline.cpu_seconds:5.2f}x), "
        f"{reading.megabytes:6.0f} MB ({reading.megabytes / baseline.megabytes:5.2f}x)  "
        f"{reading.refusal[:70]}"
    )


def compare_models(given: Path | None, folder: Path) -> None:
    model = given or write_random_model(folder / "random.pomdp")
    print(f"Models, as ratios to loading {model.name} ({model.stat().st_size / 1e6:.1f} MB)")
    baseline = measure(load_model, model)
    report(model.name, baseline, baseline)
    for path in write_faulty_models(model, folder):
        reading = measure(load_model, path)
        report(path.name, replace(reading, refusal=reading.refusal or "ACCEPTED"), baseline)


def compare_logs(folder: Path) -> None:
    sizes = (100_000, 300_000, 1_000_000)
    for kind, write, read in (
        ("Episode logs", write_log, read_log),
        ("Robot logs", write_robot_log, partial(read_log, sensors=["angle", "gyro"], actuators=["pwm"])),
    ):
        print(f"\n{kind}, the fastest of three reads, as ratios to the shortest")
        paths = [write(folder / f"{rows}.csv", rows) for rows in sizes]
        rounds = [[measure(read, path) for path in paths] for _ in range(3)]
        readings = [min(own, key=lambda reading: reading.cpu_seconds) for own in zip(*rounds, strict=True)]
        for rows, reading in zip(sizes, readings, strict=True):
            report(f"{rows:,} rows", reading, readings[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", nargs="?", type=Path)
    parser.add_argument("--logs", action="store_true", help="time only the logs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if not arguments.logs:
            compare_models(arguments.model, Path(name))
        compare_logs(Path(name))


if __name__ == "__main__":
    main()
