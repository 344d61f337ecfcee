"""Worker processes, as the vector env that owns them sees them."""

import os
import signal
import socket
import subprocess
import sys
import warnings
import weakref
from contextlib import suppress
from dataclasses import replace
from typing import Any

import psutil

from mempi_torch.envs.gym.vector.messages import Channel, Failure, by_value
from mempi_torch.envs.gym.vector.shards import Shard
from mempi_torch.runtime.errors import MempiError, import_extra, require

MOST_UNASKED = 16  # processes; a worker takes about 70 MB with MuJoCo, before its copies
PATIENCE = 60  # seconds for which a worker may be silent, at the least
# multiprocessing would either fork torch's threads or run the user's script again.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[3:]; from mempi_torch.envs.gym.vector.worker_main import serve; "
    "serve(int(sys.argv[1]), int(sys.argv[2]))"
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Worker:
    """One process. `stop` ends it, and so does the loss of this object or the interpreter's exit."""

    def __init__(self, id: str) -> None:
        self._id = id
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-uc", _PROGRAM, *map(str, (theirs.fileno(), os.getpid(), *sys.path))],
                stdin=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                **_handing_over(theirs),
            )
        self._end, self._channel = ours, Channel(ours)
        ours.settimeout(1)
        self.stop = weakref.finalize(self, _stop, self._process, ours, os.getpid())

    def ask(self, method: str, *arguments: Any) -> None:
        # Only the first message is too large for the socket's buffer, and waits for the process to start.
        if method == "make":
            self._end.settimeout(PATIENCE)
        with suppress(OSError):  # `answer` names the cause
            self._channel.send((method, arguments))
        if method == "make":
            self._end.settimeout(1)

    def answer(self, expected: float = 0) -> Any:
        """expected: the seconds that the request should take. Raises what the environment raised."""
        # Waits are counted rather than timed, so that a suspended run does not look like a hung worker.
        for _ in range(patience := int(max(PATIENCE, 20 * expected))):
            try:
                result, news = self._channel.receive()
            except TimeoutError:
                if self._process.poll() is None:
                    continue
                raise self._lost(self._fate()) from None
            except (EOFError, OSError):
                raise self._lost(self._fate()) from None
            for text in news:
                warnings.warn(text, stacklevel=1)
            if isinstance(result, Failure):
                raise result.rebuilt()
            return result
        raise self._lost(f"hung, with no answer for {patience} s")

    def _fate(self) -> str:
        try:
            code = self._process.wait(5)
        except subprocess.TimeoutExpired:
            return "closed its connection"
        if code >= 0:
            return f"exited with code {code}"
        hint = ", perhaps for lack of memory" * (code == -9)
        return f"was ended by signal {-code} ({signal.strsignal(-code)}){hint}"

    def _lost(self, fate: str) -> MempiError:
        return MempiError(
            f"a worker process that steps {self._id} {fate}; env.workers=1 steps it in the main process"
        )


def started_workers(count: int, shard: Shard) -> list[Worker]:
    """Workers that step the shard's environment as this process does. Otherwise none, and a warning."""
    workers: list[Worker] = []
    try:
        copy = next(iter(shard.copies.values()))
        action = copy.actions.nearest_zero()
        pickled = by_value((_spec(copy.env), shard.recipe, action))
        workers += (Worker(shard.recipe.id) for _ in range(count))
        for worker in workers:
            worker.ask("make", pickled)
        with shard.recipe.streams(0), warnings.catch_warnings(action="ignore"):
            ours = shard.sample(action)
        theirs = {worker.answer() for worker in workers}
        require(theirs == {ours} or not shard.recipe.repeats, "it behaves differently there")
    except BaseException as error:
        for worker in workers:
            worker.stop()
        if not isinstance(error, Exception):
            raise
        cause = " ".join(str(error).split())
        shard.recipe.warn(f"stepping on one core, since a worker process cannot make it: {cause}")
        return []
    return workers


def _spec(env: Any) -> Any:
    """As registered. What the user's script defines travels by value, since a worker never runs that."""
    gymnasium = import_extra("gymnasium", "gym")
    spec = gymnasium.spec(env.unwrapped.spec.id)
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        return replace(spec, entry_point=gymnasium.envs.registration.load_env_creator(spec.entry_point))
    return spec


def _handing_over(end: socket.socket) -> dict[str, Any]:
    if sys.platform == "win32":
        end.set_inheritable(True)
        return {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [end.fileno()]})}
    return {"pass_fds": [end.fileno()], "process_group": 0}


def _stop(process: "subprocess.Popen[bytes]", end: socket.socket, owner: int) -> None:
    if os.getpid() != owner:  # a fork of the owner
        return
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
    process.communicate()
    end.close()
