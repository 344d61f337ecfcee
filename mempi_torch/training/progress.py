"""What a run is doing and how long it may still take, shown however long an iteration lasts."""

import sys
import threading
from math import inf

from tqdm import tqdm

from mempi_torch.training.trainer import Trainer

_SECONDS_PER_REDRAW, SECONDS_PER_LINE = 0.25, 10.0  # on a terminal, and in a log or a pipe


class ProgressLine:
    """Within `with`, a thread of its own keeps the line up to date on standard error."""

    def __init__(self, title: str, trainer: Trainer) -> None:
        self._title, self._trainer, self._over = title, trainer, threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def _show(self) -> None:
        with tqdm(bar_format="{desc}", disable=None, leave=False, dynamic_ncols=True) as bar:
            while not self._over.wait(SECONDS_PER_LINE if bar.disable else _SECONDS_PER_REDRAW):
                line = f"{self._title}: {status(self._trainer, self._trainer.running_seconds)}"
                if bar.disable:
                    print(line, file=sys.stderr, flush=True)
                else:
                    bar.set_description_str(line)


def status(trainer: Trainer, seconds: float) -> str:
    """seconds: of the whole training so far. Each further iteration is taken to last as long as this one."""
    learner, history, limit = trainer.learner, trainer.history, trainer.learner.settings.iterations
    if learner.finished:
        return f"trained; making and judging the table, {tqdm.format_interval(seconds)} gone"
    ends = [0.0, 0.0, *(metrics["seconds"] for metrics in history)]
    within, outlook = seconds - ends[-1], learner.outlook()
    # An iteration that outlasts the last one is taken to be two thirds done, unless it knows better.
    each = max(ends[-1] - ends[-2], 1.5 * within) if history else inf
    each = within / outlook.share if outlook.share else each
    count = outlook.iterations if limit is None else limit - learner.iteration
    left = min(max(count, 1) * each - within, learner.seconds_left if learner.settings.minutes else inf)
    place = f"iteration {learner.iteration + 1}" + f" of {limit}" * bool(limit)
    parts = [
        place + f" ({outlook.phase})" * bool(outlook.phase),
        f"{tqdm.format_interval(seconds)} gone",
        f"about {tqdm.format_interval(left)} left" if left < inf else "time left not known yet",
    ]
    returns = [
        f"{tag} {value:.6g}"
        for last in history[-1:]
        for tag, value in last.items()
        if tag.startswith("return/")
    ]
    return ", ".join(parts + returns[:1])
