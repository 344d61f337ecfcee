"""What the default doubt buys and costs, beside `robust=0`.

    python -m benchmarks.trust.robustness [--only heater rotary] [--seeds 0 1 2] [--keep DIR]

Each stored policy is scored on the modelled plant, on four plants with other motors, and on plants that
training never saw: every physical parameter within 20%, and a dead band of 5% in the commands. Those plants
are written here, and share no code with the doubt. With `--keep`, a run that is there is not repeated.
"""

import argparse
import json
import time
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import torch

from benchmarks.fitting.loop_furuta import NAMES
from benchmarks.training_run import trained
from mempi_torch import Policy, Randomized, Simulator, evaluate, load_policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.robots import MujocoSimulator
from mempi_torch.simulation.score import behaviour_of
from mempi_torch.simulation.wrappers.base import Wrapper
from mempi_torch.training.margins import EPISODE_SHARE, Trials
from simulators.balancer_imu import BalancerImu
from simulators.furuta_encoders import FurutaEncoders
from simulators.heater import Heater

BALANCER = ("wheel_mass", "wheel_radius", "body_mass", "centre_height", "motor_inertia", "resistance")
BALANCER += ("back_emf", "torque_constant", "motor_friction", "motor_lag", "imu_height")
ROTARY = (
    "arm.mass",
    "arm.damping",
    "arm.armature",
    "pole.mass",
    "pole.inertia",
    "pole.damping",
    "torque.gain",
)
ROBOTS = {  # the words that train it, how to build it, and its physical parameters
    "balancer_imu": (["env=balancer_imu"], BalancerImu, BALANCER),
    "furuta_encoders": (["env=furuta_encoders"], FurutaEncoders, NAMES),
    "heater": (["env=heater"], Heater, ("full_rise", "block_lag", "element_lag")),
    "rotary": (
        ["env=mujoco", "env.path=example", "env.goal={pole: 3.1416, arm: 0}"],
        lambda: MujocoSimulator("example", goal={"pole": 3.1416, "arm": 0}),
        ROTARY,
    ),
}
MOTORS = ((1, 0), (0.75, 0), (1.4, 0), (1, 1), (1.25, 1))  # gain, and steps of delay
DEAD_BAND, SEED = 0.05, 2024


class OtherMotors(Wrapper):
    def __init__(self, simulator: Simulator, gain: float = 1, dead_band: float = 0) -> None:
        super().__init__(simulator)
        self.gain, self.band = gain, dead_band * torch.tensor([max(a.values) for a in self.actuators])

    def step(self, state, commands, stage, generator):
        commands = commands.sign() * (commands.abs() - self.band).clamp(min=0)
        return super().step(state, commands * self.gain, stage, generator)


def returns(name: str, policy: Policy) -> list[float]:
    """On each of `MOTORS`, and then on the unseen plants."""
    _, build, physical = ROBOTS[name]
    robot, plants = build(), []
    is_file = isinstance(robot, MujocoSimulator)
    for gain, delay in MOTORS:  # MuJoCo clips a command to its range, so there the motor itself changes
        plant = Randomized(robot, {"torque.gain": gain}) if is_file else OtherMotors(robot, gain)
        plants.append(Randomized(plant, delay=delay))
    ranges = {key: [0.8 * getattr(robot, key), 1.2 * getattr(robot, key)] for key in physical}
    plants.append(OtherMotors(Randomized(robot, ranges), dead_band=DEAD_BAND))
    return [evaluate(policy, plant, episodes=60 if is_file else 1000, seed=SEED).mean for plant in plants]


def margin_seconds(name: str, policy: Policy, summary: dict) -> float:
    """The CPU time of the run's margins and worst corner, measured again."""
    problem, began = Problem(ROBOTS[name][1]()), time.process_time()
    rollouts, episodes = problem.rollouts_of(policy.interface), EPISODE_SHARE * summary["evaluation_episodes"]
    trials = Trials(
        rollouts, problem.ports, behaviour_of(policy, rollouts), summary["random_return"], episodes, 0
    )
    trials.margins()
    trials.worst_corner({key.split()[1]: ends for key, ends in summary.get("trained_ranges", {}).items()})
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=ROBOTS, default=list(ROBOTS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--keep", type=Path, help="where to leave the run folders")
    given, ratios = parser.parse_args(), []
    torch.set_num_threads(1)
    print(
        "| robot | seed | robust | as modelled | motors at 0.75 | at 1.4 | a step later | 1.25 and later",
        end=" ",
    )
    print("| unseen | cells | CPU s | of that, margins | warnings |")
    with TemporaryDirectory() as scratch:
        for name in given.only:
            for seed in given.seeds:
                seconds = []
                for robust in (1, 0):
                    run = Path(given.keep or scratch) / f"{name}_{seed}_{robust}"
                    if not (costs := run / "costs.json").exists():
                        costs.write_text(
                            json.dumps(trained(run, *ROBOTS[name][0], f"seed={seed}", f"robust={robust}"))
                        )
                    summary, policy = json.loads(costs.read_text()), load_policy(run)
                    seconds.append(summary["cpu_seconds"])
                    row = [
                        name,
                        seed,
                        robust,
                        *(f"{value:.1f}" for value in returns(name, policy)),
                        summary["cells"],
                    ]
                    row += [
                        f"{seconds[-1]:.0f}",
                        f"{margin_seconds(name, policy, summary) / seconds[-1]:.0%}",
                    ]
                    print("", *row, " / ".join(summary["warnings"]), "", sep=" | ", flush=True)
                ratios.append(seconds[0] / seconds[1])
    print(f"a default run takes {geometric_mean(ratios):.2f} times as long, as a geometric mean")


if __name__ == "__main__":
    main()
