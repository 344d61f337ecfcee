"""Predicted against measured readings, on the held-out segments."""

import io

import torch
from matplotlib.figure import Figure

from mempi_torch.fitting.differences import shortest
from mempi_torch.fitting.fit import Fit

_STEPS = 220  # about as many as can be told apart


def plotted(fit: Fit) -> bytes:
    """A PNG with a row for each sensor: its course, and the predicted against the measured change."""
    recording, forecasts = fit.model.recording, fit.forecasts
    windows, count = forecasts.windows, len(recording.sensors)
    measured, live = recording.readings[windows.rows + 1], windows.live
    # Each window is drawn without the leaps of its angles.
    origin = recording.readings[windows.first, None]
    change, errors, errors_as_given = (
        shortest(series.diff(dim=1, prepend=0 * origin), fit.model.periods).cumsum(1)
        for series in (measured - origin, forecasts.errors, forecasts.errors_as_given)
    )
    change = change.where(live[:, :, None], torch.nan)
    places = (windows.steps.cumsum(0) - windows.steps)[:, None] + torch.arange(live.shape[1])
    shown = places[:, 0] < _STEPS
    figure = Figure(figsize=(12, 0.8 + 2.1 * count), layout="constrained")
    rows = figure.subplots(count, 2, squeeze=False, width_ratios=[4, 1])
    for k, (sensor, (course, scatter)) in enumerate(zip(recording.sensors, rows, strict=True)):
        x, y = places[shown].T, (origin + change)[shown, :, k].T
        dots = course.plot(x, y, ".", color="#222222", markersize=4, zorder=3)
        fitted = course.plot(x, y - errors[shown, :, k].T, color="#d1495b", zorder=2)
        course.set_ylim(course.get_ylim())
        given = course.plot(x, y - errors_as_given[shown, :, k].T, color="#b0b0b0", lw=1, zorder=1)
        course.set_ylabel(sensor.name + f" ({sensor.unit})" * bool(sensor.unit), parse_math=False)
        moved = change[:, :, k][live]
        scatter.axline((0, 0), slope=1, color="#b0b0b0", lw=1, zorder=1)
        scatter.plot(moved, moved - errors[:, :, k][live], ".", color="#d1495b", markersize=2)
        scatter.set_ylabel("predicted change")
    course.set_xlabel(
        f"held-out steps, side by side; each line predicts up to {live.shape[1]} without a reading"
    )
    scatter.set_xlabel("measured change")
    labels = "measured", "predicted by the fit", "predicted by the env as given"
    figure.legend([dots[0], fitted[0], given[0]], labels, loc="outside upper center", ncols=3, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
