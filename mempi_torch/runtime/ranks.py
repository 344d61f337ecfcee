"""The processes of a `torchrun` job. Without one, there is a single rank and nothing is sent."""

import io
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from mempi_torch.runtime.errors import MempiError, require

Pool = Callable[[list[torch.Tensor]], list[torch.Tensor]]  # as `Ranks.pool`
_CPU = torch.device("cpu")
_PATIENCE = timedelta(minutes=10)  # for a rank that hangs; one that dies is noticed at once
# Older torch can deadlock on leaving the job if gloo's thread is the last to hold a tensor, so we hold them.
_LATEST_SENT: deque[list[torch.Tensor]] = deque(maxlen=2)


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    device: torch.device = _CPU

    @property
    def leads(self) -> bool:
        """Only rank 0 writes."""
        return self.rank == 0

    def on(self, device: torch.device) -> "Ranks":
        """This rank at work on `device`. Unless one is named, a machine's GPUs are dealt out in turn."""
        if self.size > 1 and device.type == "cuda":
            if device.index is None:
                device = torch.device(
                    "cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
                )
            torch.cuda.set_device(device)
        return replace(self, device=device)

    def share(self, total: int) -> int:
        """This rank's part of `total` episodes."""
        return (total + self.size - 1 - self.rank) // self.size

    def gather(self, data: Any) -> list[Any]:
        """Every rank's `data`, in rank order. Only tensors and plain data pass: nothing is unpickled."""
        if self.size == 1:
            return [data]
        stream = io.BytesIO()
        torch.save(data, stream)
        own = torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)
        sizes = [int(size) for size in self._all_gather(torch.tensor([len(own)]))]
        parts = self._all_gather(torch.nn.functional.pad(own, (0, max(sizes) - len(own))))
        return [
            torch.load(io.BytesIO(part[:size].numpy().tobytes()), self.device, weights_only=True)
            for part, size in zip(parts, sizes, strict=True)
        ]

    def pool(self, parts: list[torch.Tensor]) -> list[torch.Tensor]:
        """Each tensor joined with those of the other ranks, along its first dimension."""
        return (
            parts if self.size == 1 else [torch.cat(alike) for alike in zip(*self.gather(parts), strict=True)]
        )

    def from_leader(self, data: Any) -> Any:
        return self.gather(data if self.leads else None)[0]

    @torch.inference_mode(False)  # in older torch, gloo's own thread cannot write to inference tensors
    def _all_gather(self, own: torch.Tensor) -> list[torch.Tensor]:
        parts = [torch.empty_like(own) for _ in range(self.size)]
        _LATEST_SENT.append([own, *parts])
        try:
            distributed.all_gather(parts, own)
        except RuntimeError as error:
            raise MempiError(f"rank {self.rank} lost contact with another rank") from error
        return parts


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Join the job that `torchrun` describes in the environment.

    What ranks exchange is serialised on the host anyway, so gloo serves every device. NCCL would need
    Linux, and a GPU for each process.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks()
        return
    require(
        distributed.is_available() and distributed.is_gloo_available(),
        "this build of torch cannot run in several processes, as it lacks gloo; start without torchrun",
    )
    try:
        distributed.init_process_group("gloo", timeout=_PATIENCE)
    except (RuntimeError, ValueError) as error:
        raise MempiError(
            f"cannot join the other processes: {' '.join(str(error).split())}; on one machine, give torchrun "
            "--master-addr 127.0.0.1, or start without it"
        ) from error
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
