"""The order in which stages are improved: one period of the paper's sequence τ."""

from collections.abc import Sequence

from mempi_torch.runtime.errors import MempiError, require

Schedule = str | Sequence[int]


def schedule_period(schedule: Schedule, horizon: int) -> list[int]:
    """The stages of one period. A list must meet the conditions of the paper's Theorem 1."""
    stages = list(range(horizon))
    named = {"forward_backward": stages + stages[-2:0:-1], "forward": stages, "backward": stages[::-1]}
    unknown = f"schedule must be {', '.join(named)} or a list of stages, not {schedule!r}"
    if isinstance(schedule, str):
        require(schedule in named, unknown)
        return named[schedule]
    require(isinstance(schedule, Sequence), unknown)
    period = list(schedule)
    for stage in period:
        require(
            type(stage) is int and 0 <= stage < horizon,
            f"schedule: {stage!r} is not a stage; they run from 0 to {horizon - 1}",
        )
    if missing := sorted(set(stages) - set(period)):
        raise MempiError(f"schedule must cover every stage, but leaves out stage {missing[0]}")
    for stage, following in zip(period, period[1:] + period[:1], strict=True):
        require(
            stage != following or len(period) == 1,
            f"schedule has stage {stage} twice in a row (its end is followed by its start)",
        )
    return period


def cost_index(schedule: Schedule, horizon: int, mass_cost: float = 1.0, value_cost: float = 1.0) -> float:
    """The paper's C: evaluation steps for each improvement, weighted by w_μ and w_Q."""
    period = schedule_period(schedule, horizon)
    jumps = [following - stage for stage, following in zip(period, period[1:] + period[:1], strict=True)]
    return sum(mass_cost * max(jump, 0) + value_cost * max(-jump, 0) for jump in jumps) / len(period)
