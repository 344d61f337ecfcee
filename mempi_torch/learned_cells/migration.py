"""A version 1 checkpoint of learned cells, in today's form."""

from typing import Any

import torch
from torch import Tensor

from mempi_torch.learned_cells.networks.mlp import WIDTH
from mempi_torch.learned_cells.phases import ANNEAL, DISTIL, DONE, IMPROVE

_PHASES = {"polish": ANNEAL, "shape": DISTIL}


def from_version_1(old: dict[str, Any], fresh: dict[str, Any], lockstep: bool) -> dict[str, Any]:
    """fresh: the state of a learner of the same problem, for all that version 1 did not store.

    The networks and the best table carry over exactly. Critics have since gained inputs, just before the
    stage, and these start with no weight. The stock of states to restart from is gathered anew.
    """
    inputs, now = len(old["guide"]["scaling"][0]), len(fresh["teacher"]["scaling"][0])

    def widened(columns: Tensor) -> Tensor:
        before, after = columns.tensor_split([inputs - lockstep], -1)
        return torch.cat([before, columns.new_zeros(*columns.shape[:-1], now - inputs), after], -1)

    def network(state: dict[str, Any]) -> dict[str, Any]:
        first, rest = state["vectors"].tensor_split([WIDTH * inputs], 1)
        return state | {
            "vectors": torch.cat([widened(first.unflatten(1, (WIDTH, inputs))).flatten(1), rest], 1)
        }

    def critic(state: dict[str, Any]) -> dict[str, Any]:
        return state | {"network": network(state["network"])}

    def teacher(guide: dict[str, Any]) -> dict[str, Any]:
        scaling = [widened(part.T).T for part in guide["scaling"]]
        return (
            fresh["teacher"]
            | guide
            | {"critic": critic(guide["critic"]), "scaling": scaling, "visited": None}
        )

    was, values = old["progress"], old["values"]
    progress = {key: was[key] for key in ("done", "stalled", "spent", "first", "record", "latest")} | {
        "phase": _PHASES.get(was["phase"], was["phase"]),
        "floor": was["first"],
        "anneal_length": was["polish_length"],
        "anneal_began": was["polish_began"],
    }
    if progress["phase"] == DISTIL:
        progress |= {"done": 0, "stalled": 0}
    names = ("best", "copy") if progress["phase"] in (IMPROVE, DONE) else ("best",)
    return (
        fresh
        | {key: old[key] for key in fresh.keys() & old.keys()}
        | {
            "tables": dict.fromkeys(names, old["best"]) if old["best"] else {},
            "teacher": teacher(old["guide"]),
            "fallback": old["fallback"] and teacher(old["fallback"]),
            "values": values | {"critic": critic(values["critic"]), "network": network(values["network"])},
            "progress": progress,
        }
    )
