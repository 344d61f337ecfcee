"""What a log can support, and what it lacks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from mempi_torch.sysid.logs.bins import ROWS_PER_CASE
from mempi_torch.sysid.logs.episode_log import EpisodeLog

_PROBES, _NEIGHBOURS = 400, 4000  # rows that the test for exploration looks at
_SAME_MOMENT = 10  # rows; a random command that is held this long is still exploration


class LogFinding(NamedTuple):
    """verdict: `ok`, or `warning` where training works but its result is in doubt."""

    verdict: str
    topic: str
    message: str


def log_findings(log: EpisodeLog) -> list[LogFinding]:
    """What `mempi check` prints. Training repeats the warnings."""
    actions, rows, episodes = len(log.actuator.values), len(log.states), len(log.lengths)
    pairs, visits = (log.states * actions + log.actions).unique(return_counts=True)
    _, owners, tried = (pairs // actions).unique(return_inverse=True, return_counts=True)
    period = f", {log.time_step:g} s apart," if log.time_step else ""
    size = (
        f"{rows:,} rows{period} in {episodes:,} episodes cover {len(pairs):,} of {len(tried) * actions:,} "
        "state-action pairs"
    )
    ended = int(log.terminated.sum())
    findings = [
        LogFinding("ok", "log", size),
        LogFinding("ok", "episodes", f"{ended:,} ended and {episodes - ended:,} were cut off"),
        *(LogFinding("ok", "chosen", choice) for choice in log.choices),
    ]
    doubts = list(log.doubts)
    without_choice = int(visits[tried[owners] == 1].sum()) / rows
    if actions == 1:
        doubts.append("no exploration: every row has the same command; record with random commands mixed in")
    elif without_choice > 0.5:
        doubts.append(
            f"little exploration: {without_choice:.0%} of the rows are in states where one command alone was "
            "tried, so the table can only copy it; record more, with random commands mixed in"
        )
    if (enough := int((visits >= ROWS_PER_CASE).sum())) < 0.75 * len(tried) * actions:
        doubts.append(
            f"thin coverage: {enough:,} of {len(tried) * actions:,} state-action pairs have {ROWS_PER_CASE} "
            "rows or more, so the return is uncertain and probably too high; record more, or use fewer bins"
        )
    elif log.choices and log.runs_on and rows < 100 * actions * 4 ** len(log.state_variables):
        doubts.append(
            f"thin coverage: {rows:,} rows fill only coarse bins, which hide what one command does in one "
            "step; record more"
        )
    if log.runs_on and 2 * episodes > rows:
        doubts.append("most rows have no next row; check the time and episode columns, and env.max_gap")
    if bool((log.rewards == log.rewards[0]).all()) and not ended:
        doubts.append("every reward is the same and no episode ends, so all controllers earn alike")
    return findings + [LogFinding("warning", "support", doubt) for doubt in doubts]


def follows_readings(readings: Sequence[np.ndarray], commands: Sequence[np.ndarray]) -> bool:
    """Whether rows with nearly the same readings, at different times, have nearly the same command.

    Bins can hide this: a fixed control law gives several commands within one bin.
    """
    varied = [values for values in commands if values.min() < values.max()]
    if not readings or not varied or len(varied[0]) < 5 * _SAME_MOMENT:
        return False
    rows = len(varied[0])
    probes, others = (
        np.unique(np.linspace(0, rows - 1, most).astype(int)) for most in (_PROBES, _NEIGHBOURS)
    )
    points = torch.from_numpy(np.stack([values[others] / (values.std() or 1) for values in readings], 1))
    asked = torch.from_numpy(np.stack([values[probes] / (values.std() or 1) for values in readings], 1))
    distances = torch.cdist(asked - points[0], points - points[0]).numpy()
    distances[abs(probes[:, None] - others) <= _SAME_MOMENT] = np.inf
    nearest = others[distances.argmin(1)]
    # Two independent commands differ by twice their variance, in the mean square.
    return any(np.mean((values[probes] - values[nearest]) ** 2) < 0.2 * values.var() for values in varied)
