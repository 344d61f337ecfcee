"""An episodic POMDP given exactly."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mempi_torch.models.rows import checked_rows, is_trusted, require_finite, trust
from mempi_torch.policy.declarations.actuators import Actuator
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.runtime.capacity import require_memory
from mempi_torch.runtime.errors import require

TENSORS = ("transitions", "observations", "rewards", "start", "terminal")


@dataclass(frozen=True, eq=False)
class Model:
    """The model of the paper's section 2, in float64.

    transitions: p(s'|s,a) as [S, A, S'], dense or sparse COO; or dense [T, S, A, S'].
    observations: q(o|s) as [S, O] or [T, S, O]. With `observes_after_action`, q(o|a,s') as [A, S', O];
        stage 0 then sees one more observation, `start`, whose index is O.
    rewards: r(s,a) as [S, A] or [T, S, A].
    start: μ₀ as [S].
    terminal: V_T as [S], or None for zero.
    The names are optional. `observation_names` does not include `start`.

    The numbers must meet the rules of a model file. Only transitions that sum to less than 1 get past
    here, since the sweeps take lost mass as an ended episode; `require_whole` refuses those.
    """

    transitions: Tensor
    observations: Tensor
    rewards: Tensor
    start: Tensor
    horizon: int
    terminal: Tensor | None = None
    discount: float = 1.0
    observes_after_action: bool = False
    state_names: Sequence[str] = ()
    action_names: Sequence[str] = ()
    observation_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in TENSORS:
            tensor = getattr(self, name)
            require(
                isinstance(tensor, Tensor) or (tensor is None and name == "terminal"),
                f"{name} must be a tensor, not a {type(tensor).__name__}; use torch.as_tensor",
            )
        require(self.horizon >= 1, f"horizon must be at least 1, not {self.horizon}")
        require(0 <= self.discount <= 1, f"discount must be from 0 to 1, not {self.discount}")
        require(
            self.transitions.ndim in (3, 4) and self.observations.ndim in (2, 3),
            "transitions must be [S, A, S] and observations [S, O], each with an optional stage axis",
        )
        states, actions, readings = self.state_count, self.action_count, self.observations.shape[-1]
        require(min(states, actions, readings) >= 1, "a model needs a state, an action and an observation")
        by_action = self.observes_after_action
        for name, shape, staged in (
            ("transitions", (states, actions, states), not self.transitions.is_sparse),
            ("observations", (actions, states, readings) if by_action else (states, readings), not by_action),
            ("rewards", (states, actions), True),
            ("start", (states,), False),
            ("terminal", (states,), False),
        ):
            if (tensor := getattr(self, name)) is not None:
                allowed = [shape, (self.horizon, *shape)] if staged else [shape]
                require(
                    tuple(tensor.shape) in allowed,
                    f"{name} has shape {tuple(tensor.shape)}, but with {states} states, {actions} actions "
                    f"and horizon {self.horizon} it must be {' or '.join(map(str, allowed))}",
                )
        for name in ("transitions", "observations", "start"):
            object.__setattr__(self, name, checked_rows(getattr(self, name), name, name == "transitions"))
        for name in ("rewards", "terminal"):
            if (tensor := getattr(self, name)) is not None:
                require_finite(tensor, name)

    def require_whole(self) -> None:
        """Called wherever a user's model is trained on or scored."""
        checked_rows(self.transitions, "transitions")

    @property
    def state_count(self) -> int:
        return self.transitions.shape[-1]

    @property
    def action_count(self) -> int:
        return self.transitions.shape[-2]

    @property
    def observation_count(self) -> int:
        """The width of a memoryless table: O, and one more where there is a `start` observation."""
        return self.observations.shape[-1] + self.observes_after_action

    @property
    def device(self) -> torch.device:
        return self.start.device

    @property
    def rounding(self) -> float:
        """The relative difference below which two computed values count as a tie."""
        return 1e-12 if self.start.dtype == torch.float64 else 1e-6

    @property
    def staged_observations(self) -> bool:
        return self.observations.ndim == 3 and not self.observes_after_action

    @property
    def time_invariant(self) -> bool:
        """Whether p and q are the same at every stage. The rewards may still differ."""
        return self.transitions.ndim == 3 and not self.staged_observations

    def transitions_at(self, stage: int) -> Tensor:
        return self.transitions[stage] if self.transitions.ndim == 4 else self.transitions

    def transition_entries(self, stage: int) -> tuple[Tensor, Tensor, Tensor]:
        """The transitions that can happen, in order: (s·A + a, s', probability)."""
        transitions = self.transitions_at(stage)
        if transitions.is_sparse:
            transitions = transitions.coalesce()
            (state, action, following), probabilities = transitions.indices(), transitions.values()
        else:
            size = 80 * int(transitions.count_nonzero())
            require_memory(size, "the list of this model's transitions", "use fewer states", self.device)
            state, action, following = transitions.nonzero().unbind(1)
            probabilities = transitions[state, action, following]
        return state * self.action_count + action, following, probabilities

    def rewards_at(self, stage: int) -> Tensor:
        return self.rewards[stage] if self.rewards.ndim == 3 else self.rewards

    def observations_at(self, stage: int) -> Tensor:
        """[S, O], or [A, S', O] with `observes_after_action`."""
        return self.observations[stage] if self.staged_observations else self.observations

    def interface(self, memory: Memory | None = None) -> Interface:
        """One discrete sensor and one discrete actuator, carrying the model's names."""
        labels = list(self.observation_names)
        if self.observes_after_action:
            labels = labels or [str(k) for k in range(self.observations.shape[-1])]
            start = "start"
            while start in labels:
                start += "_"
            labels.append(start)
        return Interface(
            [Sensor.discrete("observation", labels or self.observation_count)],
            [Actuator.discrete("action", self.action_names or self.action_count)],
            memory or Memory(),
        )

    def to(self, device: torch.device | str) -> Model:
        """This model on `device`. MPS has no float64, so there it becomes dense float32."""
        mps = torch.device(device).type == "mps"

        def move(tensor: Tensor) -> Tensor:
            moved = (tensor.to_dense().float() if mps else tensor).to(device)
            return trust(moved) if is_trusted(tensor) else moved

        return converted(self, move)


def converted(model: Model, convert: Callable[[Tensor], Tensor]) -> Model:
    """The model with `convert` applied to each of its tensors."""
    present = (name for name in TENSORS if getattr(model, name) is not None)
    tensors: dict[str, Any] = {name: convert(getattr(model, name)) for name in present}
    return replace(model, **tensors)
