"""Which process steps which episode.

An episode stays where it starts, and its seed alone decides it, so the division changes no result.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from mempi_torch.envs.gym.vector.break_even import BreakEven
from mempi_torch.envs.gym.vector.shards import Drawn, Shard
from mempi_torch.envs.gym.vector.workers import Worker, started_workers
from mempi_torch.runtime.errors import require


class Dispatcher:
    """This process's shard and those of its workers. processes: the most that may step, this one included."""

    def __init__(self, shard: Shard, processes: int = 1) -> None:
        self.processes, self.workers, self.break_even = processes, list[Worker](), BreakEven()
        self._shard, self._homes = shard, np.zeros(0, int)  # for each episode; 0 is this process
        self._spread, self._slowest_start = False, 0.0

    def clear(self, episodes: int) -> None:
        """Begin a new batch."""
        self._homes, self._spread = np.zeros(episodes, int), False

    def start(self, episodes: np.ndarray, seed: int, drawn: Drawn) -> np.ndarray:
        self._homes[episodes] = homes = episodes % self._shares()
        self._spread = bool(np.count_nonzero(self._homes))
        if np.count_nonzero(homes):
            for k in episodes[homes > 0].tolist():
                self._shard.copies.pop(k, None)
            return self._shared("start", episodes, lambda _: (seed, drawn), self._slowest_start)[0]
        began = perf_counter()
        rows = self._shard.start(episodes.tolist(), seed, drawn)
        self._slowest_start = max(self._slowest_start, perf_counter() - began)
        return rows

    def step(self, episodes: np.ndarray, actions: np.ndarray) -> np.ndarray:
        began, size = perf_counter(), len(episodes)
        if not self._spread:
            rows = self._shard.step(episodes.tolist(), actions)
            self.break_even.note_own(size, perf_counter() - began)
            return rows
        expected = self.break_even.cost * size
        rows, own, seconds = self._shared("step", episodes, lambda places: (actions[places],), expected)
        self.break_even.note_own(own, seconds)
        self.break_even.note_shared(perf_counter() - began, seconds * size / own if own else expected)
        return rows

    def stop_workers(self) -> None:
        """End the workers, and so their episodes. Others are started when that pays again."""
        for worker in self.workers:
            worker.stop()
        self.workers, self.break_even = [], BreakEven()

    def _shares(self) -> int:
        """Among how many processes to divide this batch."""
        most = self.processes if self._shard.recipe.suits_workers else 1
        wanted = min(most, self.break_even.shares(len(self._homes)))
        if wanted > 1 + len(self.workers):
            self.workers += started_workers(wanted - 1 - len(self.workers), self._shard)
            if wanted > 1 + len(self.workers):
                self.processes = wanted = 1 + len(self.workers)
        return wanted

    def _shared(
        self, method: str, episodes: np.ndarray, arguments: Callable[[np.ndarray], Any], expected: float
    ) -> tuple[np.ndarray, int, float]:
        """The rows, how many of them this process made, and in how many seconds."""
        homes = self._homes[episodes]
        places = {home: (homes == home).nonzero()[0] for home in sorted(set(homes.tolist()))}
        require(max(places) <= len(self.workers), "the episodes were lost with their worker; reset first")
        own, parts, seconds = places.pop(0, None), [], 0.0
        try:
            for home, theirs in places.items():
                self.workers[home - 1].ask(method, episodes[theirs].tolist(), *arguments(theirs))
            if own is not None:
                began = perf_counter()
                parts.append((own, getattr(self._shard, method)(episodes[own].tolist(), *arguments(own))))
                seconds = perf_counter() - began
            parts += [(theirs, self.workers[home - 1].answer(expected)) for home, theirs in places.items()]
        except BaseException:  # answers may be on their way, which no later request must read
            self.stop_workers()
            raise
        rows = np.empty((len(episodes), parts[0][1].shape[1]))
        for where, part in parts:
            rows[where] = part
        return rows, 0 if own is None else len(own), seconds
