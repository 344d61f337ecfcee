"""`mempi fit` on logs of Gymnasium's Pendulum-v1: its accuracy, its time, and how often its intervals hold.

python -m benchmarks.fitting.fit_pendulum [LOGS]
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium
import numpy as np

ROWS, NOISE, DELAY = 1200, (0.02, 0.1), 1  # 60 s; rad and rad/s; steps
RANGES = "mass: [0.5, 2], length: [0.5, 2]"


def record(path: Path, mass: float, length: float, seed: int) -> None:
    """Random torques, each held for four steps on average."""
    env, random = gymnasium.make("Pendulum-v1").unwrapped, np.random.default_rng(seed)
    env.m, env.l = mass, length
    (cosine, sine, speed), _ = env.reset(seed=seed)
    rows, torques = [], [0.0] * DELAY
    for step in range(ROWS):
        torques.append(random.choice([-2, -1, 0, 1, 2]) if random.random() < 0.25 else torques[-1])
        rows.append([step * env.dt, *random.normal([np.arctan2(sine, cosine), speed], NOISE), torques[-1]])
        (cosine, sine, speed), *_ = env.step([torques[-1 - DELAY]])
    np.savetxt(path, rows, "%.6f", ",", header="time,angle,angular_velocity,torque", comments="")


def fitted(log: Path, *words: str, out: Path | None = None) -> dict:
    """The content of fit.json, written beside the log or in `out`, with the `seconds` that it all took."""
    start, out = time.perf_counter(), out or log.with_suffix("")
    command = [sys.executable, "-m", "mempi_torch", "fit", str(log), *words, "--out", str(out)]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return json.loads((out / "fit.json").read_text()) | {"seconds": time.perf_counter() - start}


def reported(log: Path, truth: dict[str, float], seed: int) -> dict[str, bool]:
    record(log, **truth, seed=seed)
    fit = fitted(log, "env=pendulum", f"fit={{{RANGES}}}")
    found = fit["parameters"]
    lines = [
        "{} {:.4f} as {value:.4f} ({low:.4f} to {high:.4f})".format(name, value, **found[name])
        for name, value in truth.items()
    ]
    noise = ", ".join(f"{size:.4f}" for size in fit["noise"].values())
    print(
        *lines,
        f"delay {fit['delay']}",
        f"noise {noise}",
        f"{fit['seconds']:.1f} s",
        *fit["warnings"],
        sep="; ",
        flush=True,
    )
    held = {name: found[name]["low"] <= value <= found[name]["high"] for name, value in truth.items()}
    return held | {"delay": fit["delay"] == DELAY}


def main(logs: int) -> None:
    with TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        reported(log, {"mass": 1.3, "length": 0.8}, 0)
        print("with g as well:", *fitted(log, "env=pendulum", f"fit={{g: [5, 15], {RANGES}}}")["warnings"])
        truths = np.random.default_rng(0).uniform(0.6, 1.7, (logs, 2))
        held = [reported(log, {"mass": m, "length": n}, seed) for seed, (m, n) in enumerate(truths, 1)]
    for name in held[0] if held else ():
        print(f"{name}: right in {sum(one[name] for one in held)} of {logs} logs")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
