"""Devices, precision and random streams."""

import hashlib

import torch

from mempi_torch.runtime.errors import MempiError, require


def resolve_device(name: str | torch.device, worthwhile: bool = False) -> torch.device:
    """A named device must exist. `auto` is CUDA if there is one and it is `worthwhile`, else the CPU.

    `auto` never takes MPS, which has no float64 and on which this package has never been run.
    """
    if name == "auto":
        name = "cuda" if worthwhile and torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda", "mps"):
        raise MempiError(f"device must be auto, cpu, cuda, cuda:N or mps, not {name!r}")
    if device.type == "cuda":
        found = torch.cuda.device_count()
        require(
            0 <= (device.index or 0) < found,
            f"device={name}, but torch finds {found} CUDA GPUs; use device=cpu",
        )
    if device.type == "mps":
        require(torch.backends.mps.is_available(), "device=mps, but torch finds no Apple GPU; use device=cpu")
    return device


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def derive_seed(*path: object) -> int:
    """A seed for one purpose, such as (seed, "collect", iteration, rank), independent of all others.

    Every stream is derived afresh in this way, so a resumed run has no generator state to restore.
    """
    return int.from_bytes(hashlib.sha256(repr(path).encode()).digest()[:7], "big")


def generator_for(device: torch.device | str, *path: object) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*path))
