"""Keeping small problems on one thread."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def threads_for(large: bool) -> Iterator[None]:
    """Unless the work is `large`, or OMP_NUM_THREADS is set, run torch on one thread.

    Small operations gain nothing from a second thread. And torch's threads spin while they wait for each
    other, so if another program holds a core, each of thousands of operations loses a time slice.
    """
    threads = torch.get_num_threads()
    if large or threads == 1 or "OMP_NUM_THREADS" in os.environ:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
