"""policy.json."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.features import features_of
from mempi_torch.policy.declarations.filters import Filter
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import MempiError, require

FORMAT_VERSION = 4
# A policy is written in the oldest format that holds it, so that earlier releases can still open it.
_GRID_VERSION, _TREE_VERSION, _ENVELOPE_VERSION = 1, 2, 3


def require_known_version(document: Any, kind: str, newest: int) -> None:
    """Refuse a stored document that carries no format version, or one from a later release."""
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise MempiError(f"damaged, or not a {kind}: it has no valid format_version")
    require(
        version <= newest,
        f"{kind} format {version} is newer than this release reads ({newest}); upgrade mempi-torch",
    )


def interface_to_data(interface: Interface) -> dict[str, Any]:
    data = asdict(interface) | {"sensors": [sensor.to_data() for sensor in interface.sensors]}
    if interface.memory.kind != "filters":
        del data["filters"]
    return json.loads(json.dumps(data))


def declarations_of(policy: Policy) -> dict[str, Any]:
    """What gives the table its meaning, as JSON data. The CSV and ONNX exports hold it too."""
    horizon_rule = {"stationary": policy.stationary, "after_horizon": policy.after_horizon}
    return interface_to_data(policy.interface) | horizon_rule


def _version_for(policy: Policy) -> int:
    if policy.dwell_limits:
        return FORMAT_VERSION
    if policy.interface.memory.kind == "filters" or policy.envelope:
        return _ENVELOPE_VERSION
    return _GRID_VERSION if policy.tree is None else _TREE_VERSION


def save_policy(policy: Policy, path: str | Path) -> None:
    """Write `policy` atomically, one table row to a line."""
    fields = {
        "format_version": _version_for(policy),
        **declarations_of(policy),
        **({"envelope": policy.envelope} if policy.envelope else {}),
        **({"dwell_limits": policy.dwell_limits} if policy.dwell_limits else {}),
        "training": policy.training,
    }
    lines = [f'"{key}": {json.dumps(value)}' for key, value in fields.items()]
    rows: dict[str, list[Any]] = {"table": policy.table.tolist()}
    if policy.seen is not None:
        digits = policy.seen.cpu().numpy().astype(np.uint8) + ord("0")
        rows["seen"] = [row.tobytes().decode() for row in digits]
    if policy.tree is not None:
        rows |= {name: tensor.tolist() for name, tensor in policy.tree.to_data().items()}
    for key, values in rows.items():
        body = ",\n".join(json.dumps(row, separators=(",", ":")) for row in values)
        lines.append(f'"{key}": [\n{body}\n]')
    write_atomically(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def load_policy(path: str | Path) -> Policy:
    """Read a policy.json, or the one in a run folder."""
    path = Path(path)
    if path.is_dir():
        path = path / "policy.json"
    try:
        document = json.loads(path.read_bytes())
        require_known_version(document, "policy", FORMAT_VERSION)
        return _from_data(document)
    except OSError as error:
        raise MempiError(f"{path}: cannot read: {error.strerror}") from error
    except MempiError as error:
        raise MempiError(f"{path}: {error}") from error
    except UnicodeDecodeError as error:
        raise MempiError(
            f"{path}: damaged, or not a policy: byte {error.start} is not text; if edited, save it as UTF-8"
        ) from error
    except KeyError as error:
        raise MempiError(f"{path}: damaged policy: {error} is missing") from error
    except (TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise MempiError(f"{path}: damaged, or not a policy: {error}") from error


def _from_data(document: dict[str, Any]) -> Policy:
    memory = Memory(**document["memory"])
    interface = Interface(
        [Sensor(**sensor) for sensor in document["sensors"]],
        [Actuator(**actuator) for actuator in document["actuators"]],
        memory,
        [Filter(**one) for one in document["filters"]] if memory.kind == "filters" else (),
    )
    tree = _tree_from_data(document, interface) if interface.is_learned else None
    rows, columns = document["table"], interface.columns if tree is None else tree.cells
    require(
        all(len(row) == columns and set(map(type, row)) == {int} for row in rows),
        f"damaged policy: each table row must hold {columns} whole numbers",
    )
    require(type(document["stationary"]) is bool, "damaged policy: stationary must be true or false")
    seen = None
    if "seen" in document:
        require(
            all(set(row) <= {"0", "1"} for row in document["seen"]), "damaged policy: seen is not 0s and 1s"
        )
        digits = np.array([np.frombuffer(row.encode(), np.uint8) for row in document["seen"]])
        seen = torch.from_numpy(digits == ord("1"))
    table = torch.from_numpy(np.array(rows, dtype=np.int64))
    training = dict(document["training"])
    envelope = document.get("envelope", [])
    require(type(envelope) is list, "damaged policy: the envelope must be a list")
    stationary, after_horizon = document["stationary"], document["after_horizon"]
    dwell_limits = document.get("dwell_limits", [])
    return Policy(table, interface, stationary, after_horizon, seen, training, tree, envelope, dwell_limits)


def _tree_from_data(document: dict[str, Any], interface: Interface) -> Tree:
    require(document["format_version"] > _GRID_VERSION, "damaged policy: format 1 has no learned sensors")

    def numbers(key: str, width: int | None = None, whole: bool = False) -> torch.Tensor:
        """A list of numbers, or with `width` a list of rows."""
        rows = [document[key]] if width is None else document[key]
        kinds = {int} if whole else {int, float}
        what = "whole numbers" if whole else "numbers"
        require(
            type(rows) is list
            and all(type(r) is list and width in (None, len(r)) and set(map(type, r)) <= kinds for r in rows),
            f"damaged policy: {key} must hold {what if width is None else f'rows of {width} {what}'}",
        )
        array = np.array(rows, np.int64 if whole else np.float64)
        tensor = torch.from_numpy(array[0] if width is None else array.reshape(-1, width))
        return tensor if whole else tensor.float()

    return Tree(
        numbers("weights", len(features_of(interface.sensors)) + len(interface.filters)),
        numbers("thresholds"),
        numbers("children", 2, whole=True),
        numbers("roots", whole=True),
        numbers("typical", len(interface.sensors) + len(interface.filters)),
    )
