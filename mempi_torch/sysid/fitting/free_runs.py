"""The judgement: how the simulator follows rows that it was not fitted to, given only their commands."""

from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor

from mempi_torch.sysid.fitting.differences import jacobian, wrapped
from mempi_torch.sysid.fitting.grey_box import GreyBox
from mempi_torch.sysid.fitting.recording import Recording, Segments, can_mix, windows
from mempi_torch.sysid.fitting.shooting import Shooting

_OF_SCALE, _OF_NOISE = 0.5, 2.0  # a bad error exceeds both
_LEAST_EXCESS = 1.5
_CHANCE = 1.05  # the ratio of two errors that are both mere noise
_LEFT_OUT = 0.2  # of the windows


class FreeRuns(NamedTuple):
    """W windows of L rows. The first `opening` rows of each give the state, and the rest are predicted.

    errors, errors_before: [W, L, K], measured less predicted, with the fit and with the starting values.
    counted: [W] bool, false for the few that both predict worst, as after a push.
    The rest are [K], root mean squares over the predicted rows that count. error, error_before: of those.
    expected: of what noise alone would make them. motion: of the change in the reading since the opening.
    scale: what an error is measured against. It is the motion, here or all over the log, or else what the
        commands do to the simulator, which is far more where they hold an unstable plant still.
    """

    recording: Recording
    windows: Segments
    opening: int
    errors: Tensor
    errors_before: Tensor
    counted: Tensor
    error: Tensor
    error_before: Tensor
    expected: Tensor
    motion: Tensor
    scale: Tensor

    @property
    def steps(self) -> int:
        """Of the simulator, that a run predicts."""
        return (int(self.windows.steps.max()) - self.opening) * self.recording.substeps

    @property
    def explicable(self) -> Tensor:
        """[K], the most error that noise explains. It is more for few runs, as each has about one error."""
        runs = int(self.counted.sum())
        return self.expected * max(_LEAST_EXCESS, float(chi2.ppf(0.99, runs) / runs) ** 0.5)

    @property
    def as_expected(self) -> bool:
        """Whether noise explains the errors, so that no other fit could do much better."""
        return bool((self.error < self.explicable).all())

    @property
    def bad(self) -> Tensor:
        """[K] bool. Readings that are little but noise cannot vouch for any fit."""
        blank = (self.error.minimum(self.recording.noise_bound) > 0.8 * self.recording.spread).all()
        return blank | ((self.error > _OF_SCALE * self.scale) & (self.error > _OF_NOISE * self.explicable))

    @property
    def worsened(self) -> bool:
        unit = self.motion.maximum(self.expected)
        slack = _CHANCE if self.as_expected else 1
        return bool((self.error / unit).norm() > slack * (self.error_before / unit).norm())


def free_runs(
    model: GreyBox, recording: Recording, candidate: Tensor, lead: int, span: int, noise: Tensor
) -> FreeRuns:
    """Over all of `recording`. noise: [K], the sensors' deviations."""
    whole, model = model.recording, model.on(recording)
    room = recording.usual_length - lead - 1
    opening = max(model.settling, min(span, room) // 8)
    some = windows(recording, lead, max(opening + 2, min(opening + span, room)))
    opening = min(opening, int(some.steps.max()) - 1)
    some = some[some.steps > opening]
    candidates = torch.stack([candidate, model.nominal])
    starts = torch.stack([Shooting(model, some.shortened(opening), noise).started(one) for one in candidates])
    errors = model.free_run(candidates, some, starts)
    predicted = (some.live & (torch.arange(errors.shape[2]) >= opening))[:, :, None]
    origins = recording.readings[some.first + opening, None]
    motion = wrapped(recording.readings[some.rows + 1] - origins, model.periods)

    def typical(values: Tensor, counted: Tensor) -> Tensor:
        rows = predicted & counted[:, None, None]
        squares = values.square().nan_to_num(1e30, 1e30).clamp(max=1e30).where(rows, 0)
        return (squares.sum((-3, -2)) / rows.sum()).sqrt()

    unit = typical(motion, torch.ones(len(some), dtype=torch.bool)).maximum(noise)
    residuals = (errors / unit).where(predicted, 0).norm(dim=(2, 3)).nan_to_num(1e30, 1e30).amin(0)
    counted = residuals <= residuals.quantile(1 - _LEFT_OUT, interpolation="higher")
    expected = _deviations(model, start_jacobian(model, candidate, some, starts[0]), opening, noise)
    effect = wrapped(_uncommanded(model, candidate, some, starts[0], opening) - errors[0], model.periods)
    parts = errors[0], errors[1], expected, motion, effect.nan_to_num(0, 0, 0)
    after, before, noisy, moved, caused = (typical(values, counted) for values in parts)
    usual = whole.motion(errors.shape[2] - opening).square().mean(0).sqrt()
    scale = torch.stack([moved, caused, usual]).amax(0)
    return FreeRuns(
        recording, some, opening, errors[0], errors[1], counted, after, before, noisy, moved, scale
    )


def _uncommanded(model: GreyBox, candidate: Tensor, some: Segments, starts: Tensor, opening: int) -> Tensor:
    """The errors [W, L, K], had the commands stayed at their means after the opening."""
    commands = model.recording.commands
    steady = commands.mean(0) if can_mix(model.plant.simulator) else commands.median(0).values
    still = model.on(replace(model.recording, commands=steady.expand_as(commands)))
    advances = [one.predictor(candidate[None], some) for one in (model, still)]
    state, errors = starts[None], []
    for step in range(int(some.steps.max())):
        state, error = advances[step >= opening](state, step)
        errors.append(error[0])
    return torch.stack(errors, 1)


def start_jacobian(model: GreyBox, candidate: Tensor, some: Segments, starts: Tensor) -> Tensor:
    """[W, L, K, D]: how a free run's errors change with its start, in scales of the state."""
    return jacobian(model.perturbed_runs(candidate, 0, some, starts), model.epsilon)


def _deviations(model: GreyBox, slope: Tensor, opening: int, noise: Tensor) -> Tensor:
    """[W, L, K], of a perfect simulator's errors: from the noise, the start, and its own random drift."""
    seen = (slope[:, :opening] / noise[:, None]).flatten(1, 2)
    covariance = torch.linalg.pinv(seen.mT @ seen + torch.eye(seen.shape[2]), hermitian=True)
    drift = (slope * (model.own_process_noise / model.scales).nan_to_num(0, 0, 0)).square().sum(3).cumsum(1)
    return (noise.square() + (slope @ covariance[:, None] * slope).sum(3).clamp(min=0) + drift).sqrt()
