"""Refusing a problem that cannot fit, before anything is allocated."""

import sys
from pathlib import Path

import psutil
import torch

from mempi_torch.runtime.errors import MempiError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def available_bytes(device: torch.device | str = "cpu") -> int:
    """What this process may still allocate, given the machine, its container and `ulimit -v`."""
    if torch.device(device).type == "cuda":
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + unused
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
        if _CONTAINER_LIMIT.exists() and (cap := _CONTAINER_LIMIT.read_text().strip()).isdigit():
            limits.append(int(cap) - used.rss)
    return max(min(limits), 0)


def require_memory(size: float, what: str, remedy: str, device: torch.device | str = "cpu") -> None:
    """Refuse `what` if its `size` in bytes exceeds the free memory. `remedy` names the setting to change."""
    if size > 2**24 and size > (free := available_bytes(device)):
        raise MempiError(f"{what} needs {format_bytes(size)}, but {format_bytes(free)} is free; {remedy}")
