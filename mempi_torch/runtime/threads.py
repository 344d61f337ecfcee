"""How many cores there are, and how small problems use them."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import torch


def usable_cores() -> int:
    """Those that this process may run on, divided among torchrun's ranks on this machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as quota:
        allowed, period = map(int, quota.read().split())
        cores = min(cores, round(allowed / period))
    return max(1, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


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


def side_by_side(first: Callable[[], None], second: Callable[[], None], device: torch.device) -> None:
    """Run two jobs that share nothing that they write, on two cores where torch itself uses only one.

    Unlike torch's threads, these sleep while they wait, so a busy machine loses nothing by it.
    """
    if (
        device.type != "cpu"
        or torch.get_num_threads() > 1
        or "OMP_NUM_THREADS" in os.environ
        or usable_cores() < 2
    ):
        first()
        second()
        return

    def job() -> None:
        torch.set_num_threads(1)  # each thread has a setting of its own
        with torch.inference_mode():
            second()

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(job)
        first()
        other.result()
