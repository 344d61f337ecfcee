"""The program of a worker process: it steps a shard on request, and never outlives its parent."""

import os
import pickle
import signal
import socket
import sys
import threading
import time
import warnings
from contextlib import suppress
from typing import Any

import psutil

from mempi_torch.envs.gym.vector.messages import Channel, Failure
from mempi_torch.envs.gym.vector.shards import Shard
from mempi_torch.runtime.errors import import_extra


class _Server:
    def make(self, pickled: bytes) -> bytes:
        with warnings.catch_warnings(action="ignore"):  # the parent has shown them
            spec, recipe, action = pickle.loads(pickled)
            import_extra("gymnasium", "gym").registry[spec.id] = spec
            shard = Shard(recipe)
            self.start, self.step = shard.start, shard.step
            return shard.sample(action)


def serve(descriptor: int, parent: int) -> None:
    """Each request is a method's name and arguments. Each reply is its result, and the warnings so far."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _die_with(parent)
    end, server = socket.socket(fileno=descriptor), _Server()
    end.setblocking(True)
    end.set_inheritable(False)  # or a child of the environment would hide this process's death
    channel = Channel(end)
    with warnings.catch_warnings(record=True) as caught, suppress(EOFError, OSError):
        while True:
            method, arguments = channel.receive()
            try:
                result: Any = getattr(server, method)(*arguments)
            except Exception as error:
                result = Failure.of(error)
            channel.send((result, [str(warning.message) for warning in caught]))
            caught.clear()


def _die_with(parent: int) -> None:
    if sys.platform == "linux":
        import fcntl

        # When the parent's end of stdin closes, the kernel ends this process, even if it hangs in C code.
        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(0, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)
    threading.Thread(target=_watch, args=(parent,), daemon=True).start()


def _watch(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)
