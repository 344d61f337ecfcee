"""Stationary tables, without memory and with 2 learned values, beside PAYNT's finite-state controllers.

    python -m venv paynt-venv && paynt-venv/bin/pip install paynt==0.5.0
    python -m benchmarks.exact.paynt_compare FOLDER paynt-venv/bin/python [--seconds 2] [--only REGEX]

Every distinct model of 7 states or more takes part, with its discount capped at 0.95. PAYNT reads a copy that
`save_model` wrote, so both see the same numbers, as rewards. In both, a controller maps the observation and
its memory to an action and its next memory, and the first step has an observation of its own.

Each side has one core, and its clock starts when the file has been read. Each of PAYNT's settings gets the
whole time, and its best controller counts. Ours is the median of 5 seeds. SciPy scores all of them.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mempi_torch import Memory, Model, load_model, save_model, train

DISCOUNT, HORIZON = 0.95, 400  # 0.95⁴⁰⁰ is 1e-9, so our tables are as good for a run without end
SEEDS = range(5)
# The method, and whether expected visits guide its splits.
SETTINGS = (
    ("ar", True),
    ("ar", False),
    ("hybrid", True),
    ("cegis", True),
    ("onebyone", True),
    ("smpmc", True),
)
_TIE = 1e-6  # of the return, or of the largest reward if that is more
_PAYNT_PRECISION = 1e-3  # on the same scale, between the return that PAYNT claims and SciPy's


@dataclass(frozen=True)
class Side:
    """value: -inf without a controller. proved: the whole family of controllers was searched in time."""

    value: float
    seconds: float
    proved: bool = False


def distinct_models(folder: Path) -> Iterator[tuple[str, Model]]:
    """In the order of their names. A file whose numbers equal an earlier one's is left out."""
    known = set()
    for path in sorted(path for path in folder.iterdir() if path.suffix.lower() == ".pomdp"):
        with warnings.catch_warnings(action="ignore"):  # many published files have rows to renormalise
            model = load_model(path, HORIZON)
        unnamed = {"state_names": (), "action_names": (), "observation_names": ()}
        model = replace(model, discount=min(model.discount, DISCOUNT), **unnamed)
        tensors = (model.transitions.to_dense(), model.observations, model.rewards, model.start)
        numbers = hash((model.discount, *((x.numpy().round(5) + 0.0).tobytes() for x in tensors)))
        if numbers not in known:
            known.add(numbers)
            yield path.name, model


def endless_return(model: Model, actions: np.ndarray, memories: np.ndarray) -> float:
    """Of a controller whose two arrays are [O + 1, M], by one linear solve over (state, memory, last action).

    The last row is for the first step, which has memory 0.
    """
    p, q, r = (x.to_dense().numpy() for x in (model.transitions, model.observations, model.rewards))
    (states, choices), nodes = r.shape, actions.shape[1]
    # chosen[a, s', m, a', m']: the chance of the next action and memory, over what is seen in s' after a.
    chosen = np.einsum("aso,omb,omn->asmbn", q, np.eye(choices)[actions[:-1]], np.eye(nodes)[memories[:-1]])
    blocks = [
        [
            sparse.csr_array(p[:, a]) @ sparse.diags_array(chosen[a, :, m, b, n])
            for b, n in np.ndindex(choices, nodes)
        ]
        for a, m in np.ndindex(choices, nodes)
    ]
    chain = sparse.block_array(blocks, format="csc")
    chain.eliminate_zeros()
    system = sparse.eye_array(chain.shape[0], format="csc") - model.discount * chain
    values = spsolve(system, r.T.repeat(nodes, 0).ravel()).reshape(choices, nodes, states)
    return float(values[actions[-1, 0], memories[-1, 0]] @ model.start.numpy())


def scale(model: Model, value: float) -> float:
    return max(abs(value), float(model.rewards.abs().max()))


def ours(model: Model, nodes: int, seconds: float, seed: int) -> Side:
    """A step that has begun is finished, so a tenth of the time is left for it."""
    memory = Memory("learned", nodes) if nodes > 1 else Memory()
    options = {"time_limit": 0.9 * seconds, "effort": 1000}
    result = train(model, "model_based", stationary=True, memory=memory, seed=seed, options=options)
    controller = np.divmod(result.policy.table.numpy().reshape(-1, nodes), nodes)
    return Side(endless_return(model, *controller), result.summary["train_seconds"])


class Paynt:
    def __init__(self, python: Path, scratch: Path) -> None:
        command = [str(python), str(Path(__file__).with_name("paynt_worker.py"))]
        pipes: dict[str, Any] = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.DEVNULL,
        }
        self._worker, self._path = subprocess.Popen(command, text=True, **pipes), scratch / "model.pomdp"

    def best(self, model: Model, nodes: int, seconds: float) -> Side:
        """Over its settings, which end once one of them has searched the whole family."""
        best = Side(-math.inf, seconds)
        for method, visits in SETTINGS:
            found = self.run(model, nodes, seconds, method, visits)
            best = replace(max(best, found, key=lambda side: side.value), proved=found.proved)
            if best.proved:
                break
        return best

    def run(self, model: Model, nodes: int, seconds: float, method: str, visits: bool) -> Side:
        save_model(model, self._path)
        assert self._worker.stdin is not None and self._worker.stdout is not None
        request = {
            "path": str(self._path),
            "nodes": nodes,
            "method": method,
            "visits": visits,
            "seconds": seconds,
        }
        print(json.dumps(request), file=self._worker.stdin, flush=True)
        if not (line := self._worker.stdout.readline()):
            sys.exit(f"{self._worker.args[0]} could not run PAYNT; install paynt==0.5.0 there")
        answer = json.loads(line)
        if answer.get("failure") == "unread":
            sys.exit("PAYNT could not read this model")
        if "rules" not in answer:
            return Side(-math.inf, seconds)
        value = endless_return(model, *self._controller(answer["rules"], model.observations.shape[-1]))
        if abs(value - answer["claimed"]) > _PAYNT_PRECISION * scale(model, value):
            sys.exit(f"PAYNT claims {answer['claimed']} for a return of {value}: not the same problem")
        return Side(value, answer["seconds"], answer["seconds"] < 0.95 * seconds)

    @staticmethod
    def _controller(rules: dict[str, list[Any]], observations: int) -> tuple[np.ndarray, np.ndarray]:
        """PAYNT's first step only draws the state and a memory; the second sees `__no_obs__`."""
        first = [rules["__no_obs__"][rules["init"][0][1]]] * len(rules["init"])
        rows = [rules.get(f"o{observation}", first) for observation in range(observations)] + [first]
        pairs = np.array([[(int(action.strip("(a)")), memory) for action, memory in row] for row in rows])
        return pairs[..., 0], pairs[..., 1]


def verdict(model: Model, own: float, theirs: float) -> str:
    """A lead within PAYNT's own precision is no win."""
    lead = (own - theirs) / scale(model, own)
    return "loss" if lead < -_TIE else "win" if lead > _PAYNT_PRECISION else "tie"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("python", type=Path, help="an interpreter that can import paynt")
    parser.add_argument("--seconds", type=float, default=2.0)
    parser.add_argument("--states", type=int, default=7, help="leave out models with fewer")
    parser.add_argument("--only", default="", metavar="REGEX", help="only files whose name matches")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    verdicts: Counter[str] = Counter()
    print("| model | memory | PAYNT | its seconds | optimal | ours | our seconds | verdict |")
    with tempfile.TemporaryDirectory() as scratch:
        paynt = Paynt(arguments.python, Path(scratch))
        for name, model in distinct_models(arguments.folder):
            for nodes in (
                (1, 2) if re.search(arguments.only, name) and model.state_count >= arguments.states else ()
            ):
                theirs = paynt.best(model, nodes, arguments.seconds)
                runs = [ours(model, nodes, arguments.seconds, seed) for seed in SEEDS]
                value, seconds = median(run.value for run in runs), median(run.seconds for run in runs)
                verdicts[outcome := verdict(model, value, theirs.value)] += 1
                row = name, nodes, f"{theirs.value:.6g}", f"{theirs.seconds:.2f}", theirs.proved
                print("", *row, f"{value:.6g}", f"{seconds:.2f}", outcome, "", sep=" | ", flush=True)
    print(dict(verdicts))
    sys.exit("the target was missed" if verdicts["loss"] > 0.1 * verdicts.total() else 0)


if __name__ == "__main__":
    main()
