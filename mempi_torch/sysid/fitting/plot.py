"""Free runs against the measured readings, before and after the fit."""

import io

import torch
from matplotlib.figure import Figure

from mempi_torch.sysid.fitting.differences import wrapped
from mempi_torch.sysid.fitting.recording import evenly
from mempi_torch.sysid.fitting.solver import Fit

_MOST_RUNS, _FITTED, _BEFORE = 10, "#d1495b", "#8fa3b8"


def plotted(fit: Fit) -> bytes:
    """A PNG with a row for each sensor: some runs, and the predicted against the measured change in all."""
    runs = fit.held_out if fit.check is None else fit.check
    recording, windows, count = runs.recording, runs.windows, len(runs.recording.sensors)
    live, origin = windows.live, recording.readings[windows.first, None]
    # Each run is drawn without the leaps of its angles.
    change, errors, errors_before = (
        wrapped(series.diff(dim=1, prepend=0 * origin), fit.model.periods).cumsum(1)
        for series in (recording.readings[windows.rows + 1] - origin, runs.errors, runs.errors_before)
    )
    change, length = change.where(live[:, :, None], torch.nan), live.shape[1]
    shown, step = evenly(len(windows), _MOST_RUNS), fit.model.plant.simulator.time_step
    tick = recording.substeps * float(step or 1)
    x = (torch.arange(len(shown)) * length + torch.arange(length)[:, None]) * tick
    figure = Figure(figsize=(12, 1 + 2.3 * count), layout="constrained")
    rows = figure.subplots(count, 2, squeeze=False, width_ratios=[4, 1])
    for k, (sensor, (course, scatter)) in enumerate(zip(recording.sensors, rows, strict=True)):
        y = (origin + change)[shown, :, k].T
        dots = course.plot(x, y, ".", color="#222222", markersize=4 if x.numel() < 400 else 1.5, zorder=3)
        fitted = course.plot(x, y - errors[shown, :, k].T, color=_FITTED, lw=2, zorder=2)
        # A run that diverges must leave the picture, and not flatten it.
        low, high = (float(end) for end in y[y.isfinite()].aminmax())
        course.set_ylim(low - 0.4 * (high - low) - 1e-9, high + 0.4 * (high - low) + 1e-9)
        before = course.plot(x, y - errors_before[shown, :, k].T, color=_BEFORE, lw=1.2, zorder=1)
        for start, end in zip(x[0].tolist(), x[runs.opening - 1].tolist(), strict=True):
            opening = course.axvspan(start, end, color="#eeeeee", zorder=0)
        course.set_ylabel(sensor.name + f" ({sensor.unit})" * bool(sensor.unit), parse_math=False)
        sizes = f"{runs.error_before[k]:.3g} before and {runs.error[k]:.3g} after"
        course.set_title(f"error {sizes}, in a motion of {runs.motion[k]:.3g}", loc="left", size=10)
        moved = change[:, :, k][live]
        scatter.axline((0, 0), slope=1, color="#222222", lw=0.7, zorder=3)
        scatter.plot(moved, moved - errors[:, :, k][live], ".", color=_FITTED, markersize=2)
        reach = 1.5 * float(moved.abs().max()) + 1e-9
        scatter.set(ylabel="predicted change", xlim=(-reach, reach), ylim=(-reach, reach))
    where = "held-out rows" if fit.check is None else recording.name
    course.set_xlabel(
        f"{'seconds' if step else 'steps'}; {len(shown)} of {len(windows)} free runs on {where}",
        parse_math=False,
    )
    scatter.set_xlabel("measured change")
    labels = "measured", "after the fit", "before: the starting values", "rows that give the state"
    handles = [dots[0], fitted[0], before[0], opening]
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
