"""What passes between the main process and a worker: messages, and an environment's exceptions."""

import io
import marshal
import pickle
import socket
import traceback
from collections import ChainMap
from contextlib import suppress
from types import CodeType
from typing import Any, NamedTuple

from mempi_torch.runtime.errors import import_extra


class Channel:
    """A read that meets the socket's timeout loses nothing, and may be repeated.

    multiprocessing's Connection does the same job, but takes longer for each of the many small messages.
    """

    def __init__(self, end: socket.socket) -> None:
        self._end, self._held = end, bytearray()

    def send(self, message: Any) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._end.sendall(len(data).to_bytes(8) + data)

    def receive(self) -> Any:
        held = self._held
        while len(held) < (end := 8 + int.from_bytes(held[:8])):
            if not (data := self._end.recv(2**16)):
                raise EOFError
            held += data
        self._held = held[end:]
        return pickle.loads(held[8:end])


def by_value(thing: Any) -> bytes:
    """Pickled along with any code that cannot be imported, such as a script's classes."""
    base = import_extra("cloudpickle", "gym").Pickler
    # cloudpickle's own form of code drops the name of its file, which an error must give.
    table = ChainMap({CodeType: lambda code: (marshal.loads, (marshal.dumps(code),))}, base.dispatch_table)
    stream = io.BytesIO()
    type("Pickler", (base,), {"dispatch_table": table})(stream).dump(thing)
    return stream.getvalue()


class Failure(NamedTuple):
    """An exception, in a form that can always be sent. frames: file and line, from the outermost."""

    pickled: bytes
    kind: str
    text: str
    frames: list[tuple[str, int]]

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        pickled = b""
        with suppress(Exception):
            pickled = by_value(error)
        frames = [(frame.filename, frame.lineno or 1) for frame in traceback.extract_tb(error.__traceback__)]
        return cls(pickled, type(error).__name__, str(error), frames)

    def rebuilt(self) -> Exception:
        """With a traceback through the same lines, from which the user's own is named."""
        error = type(self.kind, (Exception,), {})(self.text)
        with suppress(Exception):  # many exceptions take other arguments than they store
            if str(original := pickle.loads(self.pickled)) == self.text:
                error = original
        for filename, line in reversed(self.frames):
            with suppress(Exception):
                exec(compile("\n" * (line - 1) + "raise error", filename, "exec"), {"error": error})
        return error
