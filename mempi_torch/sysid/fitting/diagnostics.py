"""The warnings: all that casts doubt on a fit, and what to do about each."""

from collections.abc import Iterator

from mempi_torch.sysid.fitting.free_runs import FreeRuns
from mempi_torch.sysid.fitting.grey_box import TIMING
from mempi_torch.sysid.fitting.solver import UNEXPLAINED, WHOLE_STEP, Fit

_AT_END = 2e-3  # of a range


def fit_warnings(fit: Fit) -> Iterator[str]:
    """The gravest first."""
    names = fit.model.plant.ranges.names
    yield from _of_predictions(fit)
    if fit.unexplained > UNEXPLAINED:
        what = "readings were left out" if fit.span == 1 else "log counted for little"
        yield (
            f"{fit.unexplained:.0%} of the {what}, as glitches, pushes or motion that the simulator "
            "cannot explain"
        )
    for group in fit.intervals.confounded:
        yield (
            f"{listed([names[k] for k in group])} cannot be told apart by this log; "
            "measure one of them, and leave it out of fit"
        )
    for k in fit.intervals.undetermined:
        yield f"the log says little about {names[k]}; record motion in which it matters, or do not fit it"
    if fit.refused is None:
        yield from _of_ranges(fit)
    if not fit.knows_delay:
        yield "the log says little about the delay; record with commands that change more often"
    elif fit.delay > fit.model.max_delay - WHOLE_STEP > 0:
        yield f"the delay is the longest that was tried, {fit.model.max_delay} steps; raise --max-delay"
    for name in fit.model.plant.rebuilt:
        yield (
            f"{name} is fitted but will not be randomised, since the simulator cannot take a value for "
            "each episode; use the attribute only in tensor arithmetic on [B], or override set_parameters"
        )


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _of_predictions(fit: Fit) -> Iterator[str]:
    held_out, check = fit.held_out, fit.check
    if held_out.bad.any():
        yield (
            f"the fit predicts held-out segments badly: {_worst(held_out)}, so do not trust the intervals; "
            "check units and signs, fit more parameters, or add what the simulator lacks"
        )
    if check is not None and (check.bad.any() or check.worsened):
        how = "worse than the starting values do" if check.worsened else "badly"
        yield (
            f"the fit predicts {check.recording.name} {how}: {_worst(check)}; see fit.png, and if the rig "
            "was the same, fit on both logs"
        )
    if fit.refused is not None:
        ranges = fit.model.plant.ranges
        values = zip(ranges.names, ranges.values(fit.refused[:TIMING]).tolist(), strict=True)
        found = [
            *(f"{name} {value:.4g}" for name, value in values),
            f"delay {fit.model.delay(fit.refused):.2f}",
        ]
        yield (
            f"the starting values are kept, as they predict the held-out rows better than the best fit "
            f"({', '.join(found)}); if you doubt them, record a longer log in which nothing touches the rig"
        )


def _worst(runs: FreeRuns) -> str:
    k = int((runs.error / runs.scale.maximum(runs.expected)).nan_to_num().argmax())
    return (
        f"{runs.recording.sensors[k].name} is off by {runs.error[k]:.3g} where it moves by "
        f"{runs.motion[k]:.3g}, in free runs of {runs.steps} steps"
    )


def _of_ranges(fit: Fit) -> Iterator[str]:
    """A wider range helps only if the log pins the parameter down, and the simulator explains the log."""
    ranges = fit.model.plant.ranges
    vague = {*fit.intervals.undetermined, *(k for group in fit.intervals.confounded for k in group)}
    for k, place in enumerate(fit.candidate[:TIMING].tolist()):
        if min(place, 1 - place) < _AT_END:
            side, end = ("low", float(ranges.low[k])) if place < 0.5 else ("high", float(ranges.high[k]))
            if end == 0:
                advice = "the log shows none of it"
            elif k in vague:
                advice = "the log does not pin it down, so a wider range will not help"
            elif fit.predicts_well:
                advice = "widen it if the rig could have such a value; else it makes up for something else"
            else:
                advice = "it probably makes up for what the simulator lacks, so mend that first"
            yield f"{ranges.names[k]} is at the {side} end of its range, {end:g}; {advice}"
