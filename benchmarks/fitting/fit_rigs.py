"""`mempi fit` on logs of real hardware, beside plain least squares, both judged on another recording.

python -m benchmarks.fitting.fit_rigs FOLDER [--logs NAME ...] [--keep DIR]

FOLDER holds the logs that docs/results/sim-to-real.md lists, and their simulators as
conf/env/{double,swing,tclab}.yaml.
The judge shares no code with the fit. It cuts a recording into windows, starts the simulator from the
measured state in each, and feeds it the logged commands. The plain fit minimises those same errors on the
fitted log.
"""

import argparse
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from scipy.optimize import least_squares

from benchmarks.fitting.fit_pendulum import fitted
from mempi_torch.cli.configuration import composed


@dataclass
class Rig:
    """sensors, actuators: their columns. The first `judged` sensors count. window, skipped: in seconds.

    state: from the readings, their rates and the last commands, to the simulator's state.
    """

    env: str
    ranges: dict[str, tuple[float, float]]
    sensors: list[int]
    actuators: list[int]
    judged: int
    window: float
    titles: dict[str, str] = field(default_factory=dict)
    state: Callable = lambda readings, rates, commands: readings
    skipped: float = 0.0


def thirds(**values: float) -> dict[str, tuple[float, float]]:
    return {name: (value / 3, value * 3) for name, value in values.items()}


DOUBLE = Rig(
    "double",
    thirds(m1r1=0.15, I1=0.05, m2r2=0.12, I2=0.02, cf1=0.093, cf2=0.078),
    [1, 2, 3, 4],
    [13, 14],
    2,
    1,
)
FRICTION = {"damping": (0.001, 0.5), "coulomb": (0.001, 0.5)}
SWING = Rig("swing", thirds(mass=0.6755, length=0.5) | FRICTION, [1, 2], [3], 1, 0.5)
HEATERS = Rig(
    "tclab",
    thirds(U=10, alpha1=0.01, alpha2=0.0075, tau=15) | {"Us": (1, 100), "ambient": (15, 30)},
    [3, 4],
    [1, 2],
    2,
    595,
    {"T1": "Temperature 1", "T2": "Temperature 2", "Q1": "Heater 1", "Q2": "Heater 2"},
    lambda readings, rates, commands: np.hstack([readings, readings]),
)
DAMPINGS = {"arm_damping": (1e-6, 5e-3), "pole_damping": (1e-7, 5e-4)}
QUBE = Rig(
    "furuta",
    thirds(pole_length=0.129, resistance=8.4, arm_mass=0.095) | DAMPINGS,
    [3, 4],
    [7],
    2,
    0.14,
    {"arm": "theta", "pole": "alpha", "voltage": "plant_input"},
    lambda readings, rates, commands: np.hstack([readings, rates, commands]),
    skipped=1.0,  # the rig does not answer its voltage at first. Only `mempi fit` is given those rows.
)
# The log that is fitted, its rig, and the log that judges the fit.
LOGS = {
    "double_00.csv": (DOUBLE, "double_01.csv"),
    "pendulum_energy_shaping.csv": (SWING, "pendulum_collocation.csv"),
    "pendulum_ddp.csv": (SWING, "pendulum_collocation.csv"),
    "tclab_a.txt": (HEATERS, "tclab_b.txt"),
    "qube_a.csv": (QUBE, "qube_b.csv"),
    "double_01.csv": (DOUBLE, "double_00.csv"),
    "pendulum_collocation.csv": (SWING, "pendulum_ddp.csv"),
    "tclab_b.txt": (HEATERS, "tclab_a.txt"),
    "qube_b.csv": (QUBE, "qube_a.csv"),
}


class Judge:
    def __init__(self, rig: Rig, path: Path, conf: Path) -> None:
        env = composed([f"env={rig.env}", *["env.noise=0"] * (rig is QUBE)], conf).env
        self.rig, self.simulator = rig, instantiate(OmegaConf.to_container(env), _convert_="all")
        self.given = np.array([env[name] for name in rig.ranges])
        table, self.step = np.loadtxt(path, delimiter=",", skiprows=1), self.simulator.time_step
        self.time, self.steps = table[:, 0], round(rig.window / self.step)
        self.impulses = np.cumsum(table[:, rig.actuators] * np.diff(self.time, append=0)[:, None], 0)
        self.impulses = np.vstack([0 * self.impulses[:1], self.impulses[:-1]])
        firsts = np.arange(rig.skipped, self.time[-1] - rig.window - self.step, rig.window)
        self.grid = firsts + self.step * np.arange(self.steps + 1)[:, None]
        self.readings = self.at(table[:, rig.sensors], self.grid)
        before, after = (self.at(table[:, rig.sensors], firsts + k * self.step / 2) for k in (-1, 1))
        self.rates = (after - before) / self.step

    def at(self, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(times, self.time, column) for column in columns.T], -1)

    def errors(self, values: np.ndarray, delay: float = 0) -> np.ndarray:
        """[sets of values, steps, windows, sensors]."""
        ends = np.vstack([self.grid[0] - self.step, self.grid]) - delay * self.step
        last, *commands = np.diff(self.at(self.impulses, ends), axis=0) / self.step
        state = torch.tensor(self.rig.state(self.readings[0], self.rates, last)).repeat(len(values), 1)
        each = torch.tensor(values).repeat_interleave(len(last), 0)
        self.simulator.set_parameters(dict(zip(self.rig.ranges, each.T, strict=True)))
        generator, predicted = torch.Generator(), []
        for command in commands:
            state, readings, *_ = self.simulator.step(
                state, torch.tensor(command).repeat(len(values), 1), 0, generator
            )
            predicted.append(readings[:, : len(self.rig.sensors)].view(len(values), len(last), -1))
        return torch.stack(predicted, 1).numpy() - self.readings[1:]

    def score(self, values: np.ndarray, delay: float = 0) -> np.ndarray:
        return np.sqrt(np.square(self.errors(values[None], delay)).mean((0, 1, 2)))[: self.rig.judged]

    def plain_fit(self, sensors: int) -> np.ndarray:
        def misses(logarithms: np.ndarray) -> np.ndarray:
            return self.errors(np.exp(logarithms))[..., :sensors].reshape(len(logarithms), -1)

        def slopes(point: np.ndarray) -> np.ndarray:
            centre, *others = misses(np.vstack([point, point + 1e-6 * np.eye(len(point))]))
            return (others - centre).T / 1e-6

        bounds = np.log(list(self.rig.ranges.values())).T
        return np.exp(
            least_squares(lambda x: misses(x[None])[0], np.log(self.given), slopes, bounds, ftol=1e-5).x
        )


def report(name: str, folder: Path, out: Path) -> None:
    rig, other = LOGS[name]
    ranges = ", ".join(f"{key}: [{low:.9f}, {high:.9f}]" for key, (low, high) in rig.ranges.items())
    words = [
        f"env={rig.env}",
        f"fit={{{ranges}}}",
        f"--config-dir={folder / 'conf'}",
        f"--check={folder / other}",
    ]
    before = os.times()
    fit = fitted(folder / name, *words, *(f"--column={k}={v}" for k, v in rig.titles.items()), out=out)
    seconds = sum(os.times()[2:4]) - sum(before[2:4])
    own, judge = (Judge(rig, folder / log, folder / "conf") for log in (name, other))
    # The plain fit gets the better of fitting the judged sensors and fitting all.
    plain = min((judge.score(own.plain_fit(count)) for count in {rig.judged, len(rig.sensors)}), key=sum)
    ours = judge.score(
        np.array([fit["parameters"][key]["value"] for key in rig.ranges]), fit["fractional_delay"]
    )
    scores = {
        "starting values": judge.score(judge.given),
        "ours": ours,
        "plain": plain,
        "ratio": ours / plain,
    }
    print(
        f"{name}, on {other}:",
        "; ".join(f"{key} {', '.join(f'{one:.3g}' for one in some)}" for key, some in scores.items()),
        f"\n    span {fit['span']}, delay {fit['fractional_delay']:.2f};",
        f"{fit['seconds']:.0f} s, {seconds:.0f} CPU s",
        *(f"\n    {warning}" for warning in fit["warnings"]),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--logs", nargs="+", default=list(LOGS), choices=LOGS, metavar="NAME")
    parser.add_argument("--keep", type=Path, help="a folder for the fits")
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        for name in given.logs:
            report(name, given.folder.resolve(), Path(given.keep or scratch, Path(name).stem))
