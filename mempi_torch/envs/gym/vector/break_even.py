"""Whether worker processes pay, from the time that steps take."""

PAYS_AFTER = 2.0  # seconds of stepping; a worker takes about a quarter of that to start
LEAST_SHARE = 300e-6  # seconds of one step of a batch that are worth a round trip
REVIEW = 5.0  # seconds of shared steps, after which they must have saved time


class BreakEven:
    """Sharing that loses time, as when other programs hold the cores, rests for twice as long each time."""

    def __init__(self) -> None:
        self._seconds, self._steps = 0.0, 0
        self._due, self._rest = PAYS_AFTER, REVIEW
        self._shared, self._alone = 0.0, 0.0

    @property
    def cost(self) -> float:
        """Seconds for one step of one episode."""
        return self._seconds / max(self._steps, 1)

    def shares(self, episodes: int) -> int:
        """How many processes a batch can keep busy."""
        if self._seconds < self._due:
            return 1
        return max(1, min(episodes, int(episodes * self.cost / LEAST_SHARE)))

    def note_own(self, steps: int, seconds: float) -> None:
        self._seconds, self._steps = self._seconds + seconds, self._steps + steps

    def note_shared(self, seconds: float, alone: float) -> None:
        """One step of a batch took `seconds`, where this process would have taken `alone`."""
        if self._seconds < self._due:  # the workers are only finishing their episodes
            return
        self._shared, self._alone = self._shared + seconds, self._alone + alone
        if self._shared < REVIEW:
            return
        if self._shared > self._alone:
            self._due, self._rest = self._seconds + self._rest, 2 * self._rest
        else:
            self._rest = REVIEW
        self._shared, self._alone = 0.0, 0.0
