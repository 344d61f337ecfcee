"""Checkpoints of learned cells from earlier releases, in today's form."""

from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.experience import Experience
from mempi_torch.learned_cells.networks.mlp import WIDTH
from mempi_torch.learned_cells.phases import ANNEAL, COPY, DONE, IMPROVE, PRUNE
from mempi_torch.simulation.wrappers.base import Wrapper, restarts_singly

State = dict[str, Any]
_PHASES = {"polish": ANNEAL, "shape": COPY, "distil": COPY, "forget": PRUNE}
_RENAMED = {"blind": "ignores_costs", "hard_starts": "fails_at_start", "is_cramped": "at_budget"}
_RETURNS = ("floor", "held", "first", "record", "latest", "network", "table")


def migrated(state: State, fresh: State, experience: Experience, has_switch_cost: bool) -> State:
    """fresh: the state of a learner of the same problem, for all that an earlier release did not store.

    The teacher and the tables carry over exactly.
    """
    if "guide" in state:
        state = _from_version_1(state, fresh)
    if "stretch" in state:
        state = _with_todays_inputs(_from_version_2(state), experience, has_switch_cost)
        state["widening"] = fresh["widening"]
    return state


def _from_version_1(old: State, fresh: State) -> State:
    was = old["progress"]
    progress = {key: was[key] for key in ("phase", "done", "stalled", "spent", "first", "record", "latest")}
    progress |= {
        "floor": was["first"],
        "anneal_length": was["polish_length"],
        "anneal_began": was["polish_began"],
    }
    progress |= {"done": 0, "stalled": 0} if was["phase"] == "shape" else {}
    names = ("best", "copy") if was["phase"] in (IMPROVE, DONE) else ("best",)
    return (
        fresh
        | {key: old[key] for key in fresh.keys() & old.keys()}
        | {"teacher": fresh["teacher"] | old["guide"] | {"visited": None}, "progress": progress}
        | {"tables": dict.fromkeys(names, old["best"]) if old["best"] else {}, "stretch": 1}
    )


def _from_version_2(old: State) -> State:
    """It may have been on episodes `stretch` times as long, or on a second teacher beside a `first` table."""
    state, tables = dict(old), dict(old["tables"])
    stretch, was = state.pop("stretch"), old["progress"]
    progress = {key: value for key, value in was.items() if key not in _RENAMED}
    progress |= {new: bool(was.get(key)) for key, new in _RENAMED.items()}
    progress |= {key: was[key] / stretch for key in _RETURNS if key in was}
    if "first" in tables:
        tables.setdefault("best", tables.pop("first"))
    return state | {
        "tables": tables,
        "progress": progress | {"phase": _PHASES.get(was["phase"], was["phase"])},
    }


def _with_todays_inputs(state: State, experience: Experience, has_switch_cost: bool) -> State:
    """Critics see the features, the state, the last commands and perhaps the stage. That list has changed:

    - `switch_cost` put a column for each actuator before the state.
    - A wrapped Gymnasium environment always ran in lockstep, and so showed the stage.
    - Version 1 lacked the drawn parameters and the commands, which now start with no weight.
    """
    can, simulator, features = experience.can, experience.loop.simulator, experience.loop.feature_count
    stored, now = len(state["teacher"]["scaling"][0]), len(can.input_names)
    had_stage = can.lockstep or (isinstance(simulator, Wrapper) and restarts_singly(simulator))
    kept = [*range(features), *range(features + has_switch_cost * len(experience.counts), stored - had_stage)]
    places = kept + [stored] * (now - can.lockstep - len(kept)) + [stored - 1] * can.lockstep
    if places == list(range(stored)):
        return state

    def chosen(columns: Tensor) -> Tensor:
        return torch.nn.functional.pad(columns, (0, 1))[..., places]

    def with_network(owner: State) -> State:
        first, rest = owner["network"]["vectors"].tensor_split([WIDTH * stored], 1)
        vectors = torch.cat([chosen(first.unflatten(1, (WIDTH, stored))).flatten(1), rest], 1)
        return owner | {"network": owner["network"] | {"vectors": vectors}}

    teacher, values = state["teacher"], state["values"]
    scaling = [chosen(part.T).T for part in teacher["scaling"]]
    return state | {
        "teacher": teacher | {"critic": with_network(teacher["critic"]), "scaling": scaling, "visited": None},
        "values": with_network(values) | {"critic": with_network(values["critic"])},
    }
