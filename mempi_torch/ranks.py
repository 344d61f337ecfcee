"""The processes of a `torchrun` job. Without one, there is a single rank and nothing is sent."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from mempi_torch.errors import MempiError

_CPU = torch.device("cpu")
_PATIENCE = timedelta(minutes=10)  # for a rank that hangs; one that dies is noticed at once


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    device: torch.device = _CPU

    @property
    def leads(self) -> bool:
        """Only rank 0 writes."""
        return self.rank == 0

    def share(self, total: int) -> int:
        """This rank's part of `total` episodes."""
        return (total + self.size - 1 - self.rank) // self.size

    def gather(self, data: Any) -> list[Any]:
        """Every rank's `data`, in rank order. Only tensors and plain data pass: nothing is unpickled."""
        if self.size == 1:
            return [data]
        stream = io.BytesIO()
        torch.save(data, stream)
        own = torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).to(self.device)
        sizes = [int(size) for size in self._all_gather(torch.tensor([len(own)], device=self.device))]
        parts = self._all_gather(torch.nn.functional.pad(own, (0, max(sizes) - len(own))))
        return [
            torch.load(io.BytesIO(part[:size].cpu().numpy().tobytes()), self.device, weights_only=True)
            for part, size in zip(parts, sizes, strict=True)
        ]

    def from_leader(self, data: Any) -> Any:
        return self.gather(data if self.leads else None)[0]

    def _all_gather(self, own: torch.Tensor) -> list[torch.Tensor]:
        parts = [torch.empty_like(own) for _ in range(self.size)]
        try:
            distributed.all_gather(parts, own)
        except RuntimeError as error:
            raise MempiError(f"rank {self.rank} lost contact with another rank") from error
        return parts


@contextmanager
def joined_ranks(device: torch.device) -> Iterator[Ranks]:
    """Join the job that `torchrun` describes in the environment: gloo on the CPU, NCCL on CUDA."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks(device=device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    elif device.type != "cpu":
        raise MempiError(f"torchrun cannot use device={device}; use device=cpu")
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        distributed.destroy_process_group()
