"""What a learner is given: a simulator, an exact model or a log, with the controller's interface."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import torch

from mempi_torch.models.model import Model
from mempi_torch.policy.declarations.filters import filter_bank
from mempi_torch.policy.declarations.interface import Interface
from mempi_torch.policy.declarations.memory import Memory
from mempi_torch.policy_iteration.exact.bound import affordable_bound
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.simulation.checks.blow_ups import BlowUps
from mempi_torch.simulation.checks.guard import require_declarations
from mempi_torch.simulation.checks.ports import Ports, ports_of
from mempi_torch.simulation.contract import Simulator
from mempi_torch.simulation.model_simulator import ModelSimulator
from mempi_torch.simulation.rollouts import DEFAULT_BATCH, Rollouts
from mempi_torch.simulation.wrappers.doubted import Doubted
from mempi_torch.simulation.wrappers.switch_costs import SwitchCosts
from mempi_torch.sysid.logs.episode_log import EpisodeLog

Source = Simulator | Model | EpisodeLog
MAX_HORIZON = 1_000_000
_MANY_EPISODES, _MANY_TRANSITIONS = 8192, 2**20


class Problem:
    """`horizon` and `discount` default to the source's own."""

    def __init__(
        self,
        source: Source,
        horizon: int | None = None,
        discount: float | None = None,
        memory: Memory | None = None,
        device: torch.device | str = "cpu",
        batch: int = DEFAULT_BATCH,
    ) -> None:
        self.device, self.batch = torch.device(device), batch
        self.model: Model | None = None
        self.log: EpisodeLog | None = None
        memory = memory or Memory()
        require(batch >= 1, f"batch must be at least 1, not {batch}")
        if isinstance(source, ModelSimulator):
            source = source.model
        if isinstance(source, Model):
            source.require_whole()
            self.interface, own = source.interface(memory), (source.horizon, source.discount)
        elif isinstance(source, EpisodeLog):
            self.log = source
            self.interface, own = source.interface(memory), (source.horizon, 1.0)
        elif isinstance(source, Simulator):
            require_declarations(source)
            self.batch = min(batch, source.max_batch or batch)
            self.interface, own = (
                Interface(source.sensors, source.actuators, memory),
                (source.horizon, source.discount),
            )
        else:
            raise MempiError(f"env must give a Simulator, a Model or a log, not a {type(source).__name__}")
        self.horizon = own[0] if horizon is None else horizon
        self.discount = float(own[1] if discount is None else discount)
        require(
            isinstance(self.horizon, int) and 1 <= self.horizon <= MAX_HORIZON,
            f"horizon must be a whole number from 1 to {MAX_HORIZON:,}, not {self.horizon}",
        )
        require(0 <= self.discount <= 1, f"discount must be from 0 to 1, not {self.discount}")
        if memory.kind == "filters":
            bank = filter_bank(self.interface.sensors, self.interface.actuators, self.horizon)
            self.interface = replace(self.interface, filters=bank)
        if isinstance(source, Model):
            self.model = replace(source, horizon=self.horizon, discount=self.discount).to(self.device)
        self._source, self.blow_ups = source, BlowUps(self.horizon)
        self.as_given = self  # without what `for_training` adds

    def for_training(self, switch_cost: float, robust: float) -> "Problem":
        """This problem with doubt, and on declared bins with a cost on each change of command."""
        for key, value in (("switch_cost", switch_cost), ("robust", robust)):
            require(
                not value or (self.model is None and self.log is None),
                f"{key} needs a simulator, not a model or a log",
            )
        source = Doubted(self.simulator, self.ports, robust) if robust else self._source
        if switch_cost and not self.interface.is_learned:  # the learner of cells charges it by itself
            source = SwitchCosts(cast(Simulator, source), switch_cost)
        if source is self._source:
            return self
        cast(Simulator, source).horizon = self.horizon
        changed = Problem(source, self.horizon, self.discount, self.interface.memory, self.device, self.batch)
        changed.as_given, changed.blow_ups = self, self.blow_ups
        return changed

    @cached_property
    def ports(self) -> Ports:
        return ports_of(self.simulator, self.device)

    @cached_property
    def simulator(self) -> Simulator:
        """Built on demand, since sampling a large model doubles its memory."""
        if self.model is not None:
            return ModelSimulator(self.model)
        if not isinstance(self._source, Simulator):
            raise MempiError("a log cannot be simulated; it trains with algo=state_informed alone")
        return self._source

    @cached_property
    def rollouts(self) -> Rollouts:
        return self.rollouts_of(self.interface)

    def rollouts_of(self, interface: Interface, stretch: int = 1) -> Rollouts:
        """For a finished policy, which may have fewer filters than training had, or for longer episodes."""
        rollouts = Rollouts(
            self.simulator, interface, self.horizon * stretch, self.discount, self.device, self.batch
        )
        rollouts.blow_ups = self.blow_ups
        return rollouts

    @cached_property
    def bound(self) -> tuple[float, str]:
        """An upper bound on any policy's return on the model, and its kind."""
        return affordable_bound(self.require_model("model_based"))

    @property
    def time_step(self) -> float | None:
        """The control period in seconds, if the simulator declares one or the log shows it."""
        value = getattr(self._source, "time_step", None)
        return float(value) if isinstance(value, int | float) else None

    def is_large(self, episodes: int) -> bool:
        """Whether single operations take long enough to share among threads."""
        return min(episodes, self.batch) >= _MANY_EPISODES or self._has_large_model

    @cached_property
    def _has_large_model(self) -> bool:
        if self.model is None or self.model.transitions.is_sparse:
            return False
        moves = self.model.transitions
        rows = moves[0] if moves.ndim == 4 else moves
        return int(rows[0].count_nonzero()) * len(rows) >= _MANY_TRANSITIONS

    def require_model(self, algo: str) -> Model:
        if self.model is None:
            raise MempiError(
                f"algo={algo} needs an exact model (env=file, random or tiger, without randomize); "
                "use algo=state_informed"
            )
        return self.model
