"""How far policy iteration gets on learned cells with no network policy at all.

    python -m benchmarks.learning.no_teacher [--only furuta heater] [--seed 0] [--steps 20]

It starts from one cell for each actuator, with the command nearest the safe one, and takes the learner's own
steps. A critic still values the end of each branched rollout. The return is that of 1,000 fresh episodes.
"""

import argparse
import time

import torch

from benchmarks.learning.batched_ppo import FRESH_EPISODES, FRESH_SEED, random_return
from benchmarks.learning.learned_cells import RAW, TIDY
from mempi_torch import Memory
from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.networks.scaling import Whitening
from mempi_torch.learned_cells.policy_iteration import FIRST_LENGTH, PolicyIteration
from mempi_torch.learned_cells.trees import DEFAULT_CELLS, Trees, following
from mempi_torch.policy_iteration.learners.contract import Settings
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.simulation.behaviour import Rule
from mempi_torch.simulation.objective import Objective
from mempi_torch.simulation.score import score_behaviour

SHIPPED = [name for name, robot in (TIDY | RAW).items() if robot.__module__.startswith("simulators")]


@torch.inference_mode()
def iterated(problem: Problem, seed: int, steps: int) -> tuple[int, float]:
    """The cells and the return."""
    experience, actuators = (
        Experience(problem.rollouts, Ranks(), Settings(seed=seed)),
        problem.interface.actuators,
    )
    features, counts, generator = experience.loop.feature_count, experience.counts, experience.own("random")
    samples, _ = experience.sample(
        lambda x: (torch.rand(len(x), len(counts), generator=generator) * counts).long()
    )
    inputs = samples.segment.inputs[samples.segment.valid]
    whitened = features * bool(problem.interface.filters)
    standard = Whitening.unknown(inputs.shape[1], whitened, problem.device).moved(inputs, 1)
    safe = [min(range(len(a.values)), key=lambda k, a=a: abs(a.values[k] - a.safe)) for a in actuators]
    table = Trees.blank(features, len(actuators), problem.device)._replace(entries=torch.tensor(safe))
    iteration, length, objective = (
        PolicyIteration(experience, DEFAULT_CELLS),
        FIRST_LENGTH,
        Objective(1 - 4 / problem.horizon),
    )
    for turn in range(steps):
        experience.iteration = turn
        table, _, _, length, *_ = iteration.step(table, standard, objective, length, 1.0, turn)
    rule, fresh = (
        Rule(following([table], standard.scaling.first(features))),
        torch.Generator().manual_seed(FRESH_SEED),
    )
    return table.cells, score_behaviour(problem.rollouts, rule, FRESH_EPISODES, fresh).mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TIDY | RAW, default=SHIPPED)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=20)
    given = parser.parse_args()
    torch.set_num_threads(1)
    print("| robot | random | policy iteration alone | cells | CPU s |")
    for name in given.only:
        simulator, began = (TIDY | RAW)[name](), time.process_time()
        problem = Problem(simulator, memory=Memory("filters") if name in RAW else None)
        cells, earned = iterated(problem, given.seed, given.steps)
        seconds = time.process_time() - began
        print(
            f"| {name} | {random_return(simulator):.1f} | {earned:.1f} | {cells} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
