"""Learning of a rare event on a GPU without waiting for it."""

import torch
from torch import Tensor


class Alarm:
    """Reading a GPU's tensor waits for all its queued work, so this reads a copy that may be steps old."""

    def __init__(self) -> None:
        self._on_device: Tensor | None = None
        self._on_host: Tensor | None = None

    def __deepcopy__(self, _: object) -> "Alarm":
        """A copied tensor would not be pinned, and writing to it would wait."""
        return Alarm()

    def rings(self, events: Tensor) -> bool:
        """Whether any of these booleans is true. On CUDA, a later call may be the one to say so."""
        if events.device.type != "cuda":
            return bool(events.any())
        if self._on_device is None or self._on_host is None:
            self._on_device = events.new_zeros(())
            self._on_host = torch.zeros((), dtype=torch.bool, pin_memory=torch.cuda.is_available())
        self._on_device = self._on_device | events.any()
        with torch.inference_mode():  # the copy may have been made in that mode
            self._on_host.copy_(self._on_device, non_blocking=True)
        if rang := bool(self._on_host):
            self._on_device = None
        return rang
