"""checkpoint.pt: tensors and plain data, read without unpickling."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mempi_torch.policy.storage import interface_to_data, require_known_version
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.errors import MempiError, is_out_of_memory, require

FORMAT_VERSION = 3  # earlier ones differ for learned cells alone; see learned_cells/migration.py


def save_checkpoint(path: Path, content: dict[str, Any]) -> None:
    # Through memory, because torch reports a full disk as an obscure error of its own.
    stream = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **content}, stream)
    write_atomically(path, stream.getvalue())


def load_checkpoint(path: Path, device: torch.device) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:  # torch itself does not look at the checksums
            require(archive.testzip() is None, "a checksum is wrong")
        content = torch.load(path, device, weights_only=True)
    except PermissionError as error:
        raise MempiError(f"{path}: cannot read: {error.strerror}") from error
    except Exception as error:
        if is_out_of_memory(error):
            remedy = "free some" if device.type == "cpu" else "free some, or resume with device=cpu"
            raise MempiError(f"{path}: out of memory while loading it onto {device}; {remedy}") from error
        if device.type != "cpu":
            load_checkpoint(path, torch.device("cpu"))  # raises if the file is to blame
            raise MempiError(
                f"{path} is whole, but {device} cannot take it: {' '.join(str(error).split())}; "
                "resume with device=cpu"
            ) from error
        raise MempiError(
            f"{path}: damaged, or not a checkpoint; delete it to start this run again"
        ) from error
    try:
        require_known_version(content, "checkpoint", FORMAT_VERSION)
        require({"config", "problem", "trainer"} <= content.keys(), "damaged checkpoint: a part is missing")
    except MempiError as error:
        raise MempiError(f"{path}: {error}") from error
    return content


def fingerprint(problem: Problem) -> dict[str, Any]:
    """What the same config can still change, by an edit to a simulator's code or to a file."""
    marks = interface_to_data(problem.interface) | {"horizon": problem.horizon, "discount": problem.discount}
    data = problem.model or problem.log
    if data is None:
        return marks | {"state bins": [variable.to_data() for variable in problem.simulator.state_bins]}
    return marks | {"data": [_checksum(value) for value in vars(data).values() if isinstance(value, Tensor)]}


def _checksum(tensor: Tensor) -> int:
    parts = [tensor.coalesce().indices(), tensor.coalesce().values()] if tensor.is_sparse else [tensor]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part.cpu().contiguous().numpy().reshape(-1).view("uint8").data, checksum)
    return checksum
