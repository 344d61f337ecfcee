"""RLtools' SAC on its own C++ pendulum. A program of its own, as RLtools with MKL cannot run beside torch.

    python -m benchmarks.speed.rltools_run OUT.npz --seed 0 --steps 8000

It stores the actor's weights, and the training seconds so far, every `--interval` steps.
"""

import json
import re
import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import rltools

MOST_STEPS = 20_000
ENVIRONMENT = """
#include <rl_tools/rl/environments/pendulum/operations_cpu.h>
namespace environments = rl_tools::rl::environments;
template <typename T, typename TI>
using ENVIRONMENT_FACTORY = environments::Pendulum<environments::pendulum::Specification<T, TI>>;
"""


def compiled(settings: dict, name: str):
    """RLtools keeps what it compiled in the temporary folder, which TMPDIR chooses."""
    folder = Path(rltools.CACHE_PATH) / "pendulum"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "environment.h").write_text(ENVIRONMENT)
    environment = {"path": str(folder), "action_dim": 1, "observation_dim": 3}
    return rltools.SAC(
        environment, enable_evaluation=False, interface_name=name, STEP_LIMIT=MOST_STEPS, **settings
    )


def parameters(state) -> list[np.ndarray]:
    """Each layer's weights, then its biases, from the hexadecimal floats in the exported C++."""
    arrays = re.findall(r"memory\[\] = \{([^}]*)\}", state.export_policy())
    return [np.float32([float.fromhex(x.strip()[:-1]) for x in text.split(",")]) for text in arrays]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=MOST_STEPS)
    parser.add_argument("--interval", type=int, default=100)
    parser.add_argument("--settings", type=json.loads, default={}, help="as JSON")
    parser.add_argument("--name", default="pendulum", help="under which the compiled module is kept")
    given = parser.parse_args()
    module = compiled(given.settings, given.name)
    began = time.perf_counter()
    state, rows, seconds = module.State(given.seed), [], 0.0
    for steps in range(given.interval, given.steps + 1, given.interval):
        for _ in range(given.interval):
            state.step()
        seconds += time.perf_counter() - began
        rows.append((seconds, steps, *parameters(state)))
        began = time.perf_counter()
    probe = np.float32([0.6, -0.8, 1.5])  # by which the reader checks its own copy of the network
    np.savez(given.out, *map(np.array, zip(*rows, strict=True)), probe=probe, answer=state.action(probe))


if __name__ == "__main__":
    main()
