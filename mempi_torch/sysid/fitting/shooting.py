"""Multiple shooting: least squares on free runs, each over a window of rows and from a start of its own.

Predicting one step at a time is best if the simulator is exact. A real rig also has vibration, backlash and
pushes, which rule its shortest motions. A free run averages those out, and asks what training will ask.
"""

from typing import NamedTuple

import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from mempi_torch.sysid.fitting.differences import jacobian, perturbed
from mempi_torch.sysid.fitting.grey_box import FRACTION, WHOLE, GreyBox
from mempi_torch.sysid.fitting.kalman import matvec, robustified
from mempi_torch.sysid.fitting.recording import Segments
from mempi_torch.sysid.fitting.starts import find_starts

_EFFECTIVE_READINGS = 4.0  # independent readings of each sensor in a window, since its errors hang together
_FREEDOM = 4.0  # of the Student's t that the windows' errors follow, so that one with a push counts little
_PRIOR, _START_PRIOR = 1.0, 0.3  # in deviations, for a parameter's whole range and for a state's scale
_STRIDES, _START_STRIDES = torch.tensor([1, 0.4, 0.1, 0]).double(), torch.tensor([1, 0.3, 0]).double()
_LONGEST_MOVE = 0.25  # of a range, in one iteration
_ITERATIONS, _START_ITERATIONS, _SETTLED = 12, 3, 0.03
_SHARES = torch.logspace(-3, 0.5, 36, dtype=torch.float64)


class ShootingFit(NamedTuple):
    """A fit to W windows of `span` rows, with I errors each.

    errors: [W, I], and slope: [W, I, P + 2], both in deviations, less all that another start could explain.
    noise: [K], the errors in a typical window. unexplained: the share of the windows that counted little.
    """

    span: int
    candidate: Tensor
    errors: Tensor
    slope: Tensor
    noise: Tensor
    unexplained: float


class Shooting:
    """An error k rows into a window has the variance noise² + (share × motion within k rows)².

    So each sensor counts by its own motion, and the first readings of a window decide its start.
    The share is that of the median window, and is found along with the fit.
    """

    def __init__(self, model: GreyBox, windows: Segments, noise: Tensor) -> None:
        self.model, self.windows, self.noise = model, windows, noise
        self.span = int(windows.steps.max())
        self._motion = (model.recording.motion(self.span).square() - 2 * noise.square()).clamp(min=0)
        self._deviations = self._deviations_at(torch.tensor(0.05))
        self._count = windows.steps * len(noise)
        self._effective = _EFFECTIVE_READINGS * len(noise)

    def started(self, candidate: Tensor) -> Tensor:
        """[W, D]: the starts that suit `candidate`."""
        starts = self._starts_by_opening(candidate[None])
        self._reweigh(self.model.free_run(candidate[None], self.windows, starts)[0])
        return self._improved_starts(candidate[None], starts, self.windows)[0]

    def _starts_by_opening(self, candidates: Tensor) -> Tensor:
        """[C, W, D], by the first rows alone. From a rougher guess, a long run has no useful slopes."""
        first = find_starts(self.model, candidates[0], self.windows, self.noise.maximum(self._deviations[0]))
        opening = self.windows.shortened(max(2 * self.model.settling, self.span // 8))
        return self._improved_starts(candidates, first.expand(len(candidates), -1, -1), opening)

    def misfits(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """[C] each, the error in deviations, and that beyond the noise as a share of the motion.

        Both are geometric means over the windows, so that no single one rules.
        """
        starts = self._improved_starts(candidates, self._starts_by_opening(candidates), self.windows)
        errors = self.model.free_run(candidates, self.windows, starts).nan_to_num(1e15, 1e15, 1e15)
        beyond = errors.square().sum(2) / self.windows.steps[:, None] - self.noise.square()
        shares = (beyond.clamp(min=0) / (self._motion.mean(0) + self.noise.square())).mean(2)
        squares = torch.stack([self._scaled(errors).square().sum(2) / self._effective, shares])
        weighed, relative = squares.add(1e-6).log().mean(2).div(2).exp()
        return weighed, relative

    def fitted(self, candidate: Tensor, longest: int = 0) -> ShootingFit:
        """Gauss-Newton, with the starts eliminated. longest: the most delay; 0 holds it as it is."""
        model, windows, count = self.model, self.windows, len(candidate[:WHOLE])
        starts, prior = (
            self._starts_by_opening(candidate[None])[0],
            _PRIOR * torch.eye(count, dtype=torch.float64),
        )
        prior[-1, -1] = _PRIOR / max(1, longest)
        for iteration in range(_ITERATIONS):
            errors, effect, start_effect = self._linearised(candidate, starts)
            weights = self._weights(errors).sqrt()[:, None]
            inverse = self._inverse(start_effect)
            residuals = weights * (errors - matvec(start_effect, matvec(inverse, errors)))
            slope = weights[:, :, None] * (effect - start_effect @ (inverse @ effect))
            move = self._move(candidate, residuals, slope, prior, longest)

            tried = _shifted(candidate, _STRIDES[:, None] * move, longest)
            along = -_STRIDES[:, None, None, None] * matvec(inverse, effect @ move)
            shifts = along - _START_STRIDES[:, None, None] * matvec(inverse, errors)
            others = starts + shifts * model.scales  # [strides, start strides, W, D]
            each = tried.repeat_interleave(len(_START_STRIDES), 0)
            costs = self._costs(self._errors(each, others.flatten(0, 1), windows))
            costs, chosen = costs.unflatten(0, others.shape[:2]).min(1)
            totals = costs.sum(1) + (self._from_given(tried) @ prior).square().sum(1)
            best = int(totals.argmin())
            candidate, starts = tried[best], others[best, chosen[best], torch.arange(len(windows))]
            if totals[-1] - totals[best] < _SETTLED * len(windows) ** 0.5 and iteration > 0:
                break
        left = model.free_run(candidate[None], windows, starts[None])[0].nan_to_num(1e15, 1e15, 1e15)
        noise = (left.square().sum(1) / windows.steps[:, None]).median(0).values.sqrt()
        return ShootingFit(
            self.span, candidate, residuals, slope, noise, float((weights < 0.5).double().mean())
        )

    def _move(self, now: Tensor, residuals: Tensor, slope: Tensor, prior: Tensor, longest: int) -> Tensor:
        """[P + 2], within the ranges. The last entry is in steps of delay."""
        low, high = (-now[:WHOLE]).clamp(-_LONGEST_MOVE, 0), (1 - now[:WHOLE]).clamp(0, _LONGEST_MOVE)
        delay, moves = self.model.delay(now), longest > 0 and self.model.can_mix
        low[-1], high[-1] = (max(-delay, -2), min(longest - delay, 2)) if moves else (0, 0)
        free, move = low < high, torch.zeros_like(low)
        matrix = torch.cat([slope.flatten(0, 1), prior])[:, free].numpy()
        target = -torch.cat([residuals.flatten(), self._from_given(now) @ prior]).numpy()
        bounds = low[free].numpy(), high[free].numpy()
        move[free] = torch.from_numpy(lsq_linear(matrix, target, bounds, "bvls").x)
        return move

    def _from_given(self, candidates: Tensor) -> Tensor:
        apart = candidates - self.model.nominal
        return torch.cat([apart[..., :FRACTION], apart[..., FRACTION:].sum(-1, keepdim=True)], -1)

    def _deviations_at(self, share: Tensor) -> Tensor:
        return (self.noise.square() + share.square() * self._motion).sqrt()

    def _reweigh(self, errors: Tensor) -> None:
        """errors: [W, L, K], in the sensors' units."""
        squares = errors.nan_to_num(1e15, 1e15, 1e15).square().flatten(1)
        weights = self._deviations_at(_SHARES[:, None, None]).pow(-2).flatten(1)
        typical = (squares @ weights.T / self._count[:, None]).median(0).values
        self._deviations = self._deviations_at(_SHARES[int((typical > 1).sum().clamp(max=len(_SHARES) - 1))])

    def _scaled(self, errors: Tensor) -> Tensor:
        """[C, W, I], whose squares add up to a window's effective readings if they are as expected."""
        scaled = robustified(errors / self._deviations[: errors.shape[2]]).flatten(2)
        return scaled * (self._effective / self._count).sqrt()[:, None]

    def _errors(self, candidates: Tensor, starts: Tensor, windows: Segments) -> Tensor:
        return self._scaled(self.model.free_run(candidates, windows, starts))

    def _weights(self, errors: Tensor) -> Tensor:
        return (_FREEDOM + 1) / (_FREEDOM + errors.square().sum(-1) / self._effective)

    def _costs(self, errors: Tensor) -> Tensor:
        return (
            (_FREEDOM + 1) * self._effective * (errors.square().sum(-1) / self._effective / _FREEDOM).log1p()
        )

    def _inverse(self, slope: Tensor) -> Tensor:
        """From a window's errors to the shift of its start that explains them: [..., I, D] to [..., D, I]."""
        square = slope.mT @ slope
        damping = _START_PRIOR**2 + 1e-12 * square.diagonal(dim1=-2, dim2=-1)
        return torch.linalg.solve(square + damping.diag_embed(), slope.mT)

    def _linearised(self, candidate: Tensor, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The errors [W, I], weighed afresh, and their slopes for the candidate and for the starts."""
        count = len(candidate[:WHOLE])
        errors = self.model.perturbed_runs(candidate, count, self.windows, starts)
        self._reweigh(errors[0])
        errors = self._scaled(errors)
        effect, start_effect = jacobian(errors, self.model.epsilon).tensor_split([count], 2)
        return errors[0], effect, start_effect

    def _improved_starts(self, candidates: Tensor, starts: Tensor, windows: Segments) -> Tensor:
        scales, steps = self.model.scales, self.model.epsilon

        def errors_at(shifts: Tensor) -> Tensor:
            states = (starts + shifts * scales).flatten(0, 1)
            errors = self._errors(candidates.repeat(len(shifts), 1), states, windows)
            return errors.unflatten(0, (len(shifts), len(candidates)))

        for _ in range(_START_ITERATIONS):
            around = errors_at(perturbed(torch.zeros_like(starts), steps))
            shifts = -_STRIDES[:, None, None, None] * matvec(
                self._inverse(jacobian(around, steps)), around[0]
            )
            before, (after, best) = around[0].square().sum(2), errors_at(shifts).square().sum(3).min(0)
            starts = starts + shifts.take_along_dim(best[None, :, :, None], 0)[0] * scales
            if (after > 0.9 * before).double().mean() > 0.9:
                break
        return starts


def _shifted(candidate: Tensor, moves: Tensor, longest: int) -> Tensor:
    """[C, P + 3], from `moves`, [C, P + 2]. A delay that leaves its step carries into the whole steps."""
    result = candidate + torch.nn.functional.pad(moves, (0, 1))
    result[:, :FRACTION] = result[:, :FRACTION].clamp(0, 1)
    if longest:
        delays = result[:, FRACTION:].sum(1)
        result[:, WHOLE] = delays.floor().clamp(0, longest - 1).where(moves[:, -1] != 0, result[:, WHOLE])
        result[:, FRACTION] = delays - result[:, WHOLE]
    return result
