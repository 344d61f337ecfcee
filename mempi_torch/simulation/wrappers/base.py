"""The base of every simulator that changes another one."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from mempi_torch.simulation.checks.guard import require_declarations, require_shapes
from mempi_torch.simulation.contract import DECLARATIONS, Shape, Simulator, Step


class Wrapper(Simulator):
    """Forwards all that a subclass does not change: the declarations, every way to start, and the rest.

    A subclass overrides `begin` and `step`. Whatever an episode must remember goes into its state, so that
    it can be restarted and branched. The columns are `front` ones that training may bin, then the wrapped
    state, then `back` ones.

    nominal: the simulator as it was given. inner: the one that is stepped, which may be a copy of it.
    """

    def __init__(self, simulator: Simulator, front: int = 0, back: int = 0) -> None:
        require_declarations(simulator)
        for name in DECLARATIONS:
            setattr(self, name, getattr(simulator, name))
        self.nominal = self.inner = simulator
        self.front, self.back = front, back
        self._dtype: torch.dtype | None = None
        self._has_stepped = False

    def begin(self, start: Callable[[], Step], episodes: int, generator: torch.Generator) -> Step:
        """Start episodes. `start` does so in the wrapped simulator, in whichever way was asked for."""
        return start()

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        return self.inner_step(state, commands, stage, generator)

    def inner_step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        """The wrapped simulator's step. Its state is the wrapped one, which a subclass then packs."""
        step = self.inner.step(self.wrapped_state(state), commands, stage, generator)
        if not self._has_stepped:
            require_shapes(self.inner, step, len(state), "step")
            self._has_stepped = True
        return step

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        return self._begin("reset", episodes, episodes, generator)

    def exploring_starts(self, episodes: int, generator: torch.Generator) -> Step:
        return self._begin("exploring_starts", episodes, episodes, generator)

    def restart(self, over: Tensor, generator: torch.Generator) -> Step:
        """Only where `restarts_singly` holds."""
        return self._begin("restart", over, len(over), generator)

    def terminal_value(self, state: Tensor) -> Tensor | None:
        return self.inner.terminal_value(self.wrapped_state(state))

    def set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        self.inner.set_parameters(parameters)

    def draw(self, states: Tensor) -> Sequence[Sequence[Shape]] | None:
        """With the nominal parameters, which are plain numbers."""
        return self.nominal.draw(self.wrapped_state(states))

    def wrapped_state(self, state: Tensor) -> Tensor:
        """The state as the wrapped simulator gave it."""
        if not self.front and not self.back:
            return state
        return state[:, self.front : state.shape[1] - self.back].to(self._dtype or state.dtype)

    def packed(self, state: Tensor, front: Sequence[Tensor] = (), back: Sequence[Tensor] = ()) -> Tensor:
        """front: [B, *] whole numbers. back: [B, *] float32, which `remembered` gives back exactly."""
        if not self.front and not self.back:
            return state
        if state.is_floating_point():
            dtype = torch.promote_types(state.dtype, torch.float32)
        else:  # no float holds every int64, but an int64 holds the bits of any float32
            dtype, back = torch.int64, [part.view(torch.int32) for part in back]
        return torch.cat([part.T.to(dtype) for part in (*front, state, *back)]).T

    def remembered(self, state: Tensor) -> Tensor:
        """[B, back] float32."""
        columns = state[:, state.shape[1] - self.back :]
        return columns.float() if columns.is_floating_point() else columns.int().view(torch.float32)

    def _begin(self, way: str, which: int | Tensor, episodes: int, generator: torch.Generator) -> Step:
        def start() -> Step:
            step = getattr(self.inner, way)(which, generator)
            require_shapes(self.inner, step, episodes, way)
            self._dtype = step.state.dtype
            return step

        return self.begin(start, episodes, generator)


def unwrapped(source: object) -> object:
    """What the user gave, inside any number of wrappers."""
    return unwrapped(source.nominal) if isinstance(source, Wrapper) else source


def restarts_singly(simulator: Simulator) -> bool:
    """Whether it has `restart(over, generator)`, which begins anew the episodes that `over`, [B] bool, marks.

    A simulator that keeps its state replaces episodes in that way. Only the result's marked rows count.
    """
    return simulator.keeps_state and hasattr(unwrapped(simulator), "restart")
