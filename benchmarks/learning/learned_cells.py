"""Learned cells beside PPO: a batched one where the sensors give the state, and a recurrent one elsewhere.

    python -m benchmarks.learning.learned_cells [SETTING ...] [--only furuta] [--against CHECKOUT]

Ours is the whole `train.py`, and its exported policy.py is scored on 1,000 fresh episodes, as PPO is. PPO has
one thread, and its best is the highest of its scores along the way. Shares count from random commands.
Both train on the exact simulator, unless a setting such as robust=1 says otherwise.
"""

import argparse
import json
import runpy
import sys
import tempfile
from math import pi
from pathlib import Path
from statistics import geometric_mean, mean

import torch

from benchmarks.learning import other_robots
from benchmarks.learning.batched_ppo import FRESH_EPISODES, FRESH_SEED, random_return, train_ppo
from benchmarks.learning.recurrent_ppo import train_recurrent_ppo
from benchmarks.training_run import ROOT, trained
from mempi_torch import Policy, Simulator, Step, load_policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.score import Score, behaviour_of
from mempi_torch.training.software_in_loop import driven_returns
from simulators.balancer import Balancer
from simulators.balancer_imu import BalancerImu
from simulators.furuta import Furuta
from simulators.furuta_encoders import FurutaEncoders
from simulators.heater import Heater
from simulators.quadrotor import Quadrotor

SHARE, MEMORY = 0.97, 1.5e9  # for each run
TIDY = {"furuta": Furuta, "balancer": Balancer, "quadrotor": Quadrotor} | other_robots.TIDY
RAW = {"furuta_encoders": FurutaEncoders, "balancer_imu": BalancerImu, "heater": Heater} | other_robots.RAW
SWING_UPS = {  # the reach of PPO's starts
    "furuta": (1, pi, 3, 8, 0),
    "furuta_encoders": (1, pi, 3, 8, 0, 0),
    "wheel_pendulum": (pi, 5, 100, 0),
}
PPO_ITERATIONS, RECURRENT_STEPS = 200, 3_000_000  # a recurrent swing-up gets twice the steps
Curve = list[tuple[float, float, int]]


def ppo_curve(name: str, simulator: Simulator, seed: int, kept: Path) -> Curve:
    def anywhere(episodes: int, generator: torch.Generator) -> Step:
        reach = torch.tensor(SWING_UPS[name])
        state = (torch.rand(episodes, len(reach), generator=generator) * 2 - 1) * reach
        return simulator.step(state, torch.zeros(episodes, 1), 0, generator)

    path, start = kept / f"{name}_{seed}.json", anywhere if name in SWING_UPS else None
    if not path.exists():
        train, length = (
            (train_recurrent_ppo, RECURRENT_STEPS * (2 if start else 1))
            if name in RAW
            else (train_ppo, PPO_ITERATIONS)
        )
        path.write_text(json.dumps(train(simulator, seed, length, start)))
    return json.loads(path.read_text())


def exported_return(run: Path, simulator: Simulator) -> float:
    controller = runpy.run_path(str(run / "export" / "policy.py"))["Controller"]
    controllers = [controller() for _ in range(FRESH_EPISODES)]
    generator = torch.Generator().manual_seed(FRESH_SEED)
    return mean(driven_returns(controllers, simulator, simulator.horizon, 1.0, generator))


def fresh_episodes(simulator: Simulator, policy: Policy) -> tuple[float, float, float]:
    """The return, and over the last third of the episodes the RMS of the commands and of their changes."""
    rollouts, generator = (
        Problem(simulator).rollouts_of(policy.interface),
        torch.Generator().manual_seed(FRESH_SEED),
    )
    chunks = list(rollouts.chunks(behaviour_of(policy, rollouts), FRESH_EPISODES, generator))
    late = slice(-simulator.horizon // 3, None)
    entries = torch.cat([chunk.entries for chunk in chunks])[late]
    lasted = slice(None) if chunks[-1].alive is None else chunks[-1].alive[-1]
    commands = rollouts.commands(entries.flatten(0, 1)).view(entries.shape)[:, lasted]
    size, change = (float(part.square().mean().sqrt()) for part in (commands, commands.diff(dim=0)))
    return sum(map(Score.of, chunks), Score()).mean, size, change


def words_for(name: str, folder: Path) -> list[str]:
    robot = (TIDY | RAW)[name]
    if robot.__module__.startswith("simulators"):
        return [f"env={name}"]
    (folder / "env").mkdir(exist_ok=True)
    (folder / "env" / f"{name}.yaml").write_text(f"_target_: {robot.__module__}.{robot.__name__}")
    return ["--config-dir", str(folder), f"env={name}", *["memory=filters"] * (name in RAW)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("settings", nargs="*", help="for train.py, such as cells=8")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--only", nargs="+", choices=TIDY | RAW, default=list(TIDY | RAW))
    parser.add_argument("--keep", type=Path, help="where to leave the run folders")
    parser.add_argument("--peers", type=Path, help="where PPO's curves are kept, and reused from")
    parser.add_argument("--peer-seed", type=int, help="hold every seed against PPO's run with this one")
    parser.add_argument("--quick", action="store_true", help="score policy.json in a batch, not policy.py")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also run another version, in turn")
    given = parser.parse_args()
    torch.set_num_threads(1)
    print("| robot | seed | random | PPO | ours | share | network | copy | policy iteration | cells", end=" ")
    print("| filters | late RMS: command | its change | PPO to 95%, CPU s | train_seconds", end=" ")
    print("| whole command, s | CPU s | peak GB | warnings |")
    missed, ratios = False, []
    with tempfile.TemporaryDirectory() as temporary:
        for name in given.only:
            simulator, words = (TIDY | RAW)[name](), [*words_for(name, Path(temporary)), *given.settings]
            floor = random_return(simulator)
            for seed in given.seeds:
                peer_seed, found = seed if given.peer_seed is None else given.peer_seed, []
                curve = ppo_curve(name, simulator, peer_seed, given.peers or Path(temporary))
                best = max(value for _, value, _ in curve)
                theirs = next(
                    seconds for seconds, value, _ in curve if value >= floor + 0.95 * (best - floor)
                )
                for root in [ROOT, *([given.against] if given.against else [])]:
                    label = name if root == ROOT else f"{name}, other version"
                    run = (given.keep or Path(temporary)) / f"{name}_{seed}{'_other' * (root != ROOT)}"
                    exact = ["robust=0"] * ("robust:" in (root / "conf" / "config.yaml").read_text())
                    summary, policy = (
                        trained(run, *exact, *words, f"seed={seed}", root=root),
                        load_policy(run),
                    )
                    ours, size, change = fresh_episodes(simulator, policy)
                    ours = ours if given.quick else exported_return(run, simulator)
                    share, phases = (ours - floor) / (best - floor), summary.get("return_by_phase", {})
                    missed |= root == ROOT and (share < SHARE or summary["peak_bytes"] > MEMORY)
                    found.append((summary["train_seconds"], change))
                    row = [label, seed, *(f"{value:.1f}" for value in (floor, best, ours)), f"{share:.1%}"]
                    row += [f"{value:.1f}" for value in phases.values()] or [""] * 3
                    row += [summary["cells"], len(policy.interface.filters), f"{size:.3g}", f"{change:.3g}"]
                    row += [
                        f"{value:.1f}"
                        for value in (theirs, *(summary[f"{k}_seconds"] for k in ("train", "wall", "cpu")))
                    ]
                    print(
                        "",
                        *row,
                        f"{summary['peak_bytes'] / 1e9:.2f}",
                        *summary.get("warnings", ()),
                        "",
                        sep=" | ",
                        flush=True,
                    )
                ratios += (
                    [[max(one, 1e-9) / max(other, 1e-9) for one, other in zip(*found, strict=True)]]
                    if given.against
                    else []
                )
    if ratios:
        seconds, changes = map(geometric_mean, zip(*ratios, strict=True))
        print(f"geometric means: {seconds:.2f} of the other version's time, {changes:.2f} of its changes")
    sys.exit("a target was missed" if missed else 0)


if __name__ == "__main__":
    main()
