"""The horizon of an environment that is registered without a time limit."""

from math import ceil

from mempi_torch.envs.gym.actions import Actions
from mempi_torch.envs.gym.pilot import LONGEST, Pilot, run_pilot
from mempi_torch.envs.gym.vector.vector_env import VectorEnv

DEFAULT_HORIZON = 200
_PATIENCE = 10_000  # steps for which an episode's own end is awaited


def found_horizon(pilot: Pilot, envs: VectorEnv, actions: Actions) -> tuple[int, str]:
    """The horizon, and the reason for it."""
    ends = pilot.terminations + pilot.truncations
    if pilot.unfinished:
        patient = run_pilot(envs, actions, 3, 1, _PATIENCE)
        if not patient.unfinished and patient.longest > LONGEST:
            pilot, ends = patient, patient.terminations + patient.truncations
    last = pilot.longest
    # Among short episodes, a few of the same length can be chance.
    by_clock = ends.count(last) >= (2 if last > DEFAULT_HORIZON else len(ends))
    if by_clock and not pilot.unfinished:
        return last, f"its episodes end by themselves at step {last:,}"
    late = [length for length in ends if length > DEFAULT_HORIZON]
    news = pilot.stages[pilot.rewards != pilot.rewards[0]] + 1
    pays_late = len(news) > 0 and news.min() > DEFAULT_HORIZON
    # Lengths that spread widely only say how long random actions take to stumble on a goal.
    if late and (pays_late or (not pilot.unfinished and max(late) < 2 * min(late))):
        return ceil(max(late) * 1.25 / 100) * 100, f"random episodes took up to {max(late):,} steps to end"
    if pays_late:
        return ceil(news.min() / 100) * 100, f"its rewards first vary at step {news.min():,}"
    return DEFAULT_HORIZON, "set horizon if that is too short"
