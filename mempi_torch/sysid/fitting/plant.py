"""A simulator as a plain function of its parameters, its state and the commands."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from copy import deepcopy
from numbers import Real

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for, widest_float
from mempi_torch.runtime.errors import MempiError, require, suggestion
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.contract import Simulator
from mempi_torch.sysid.fitting.differences import periods_of, wrapped
from mempi_torch.sysid.fitting.noise_free import NoiseFree
from mempi_torch.sysid.fitting.ranges import Ranges
from mempi_torch.sysid.fitting.recording import Recording, continuous_columns
from mempi_torch.sysid.fitting.transitions import sample_transitions

# From a state [B, D], commands [B, A], the stage and perhaps each step's length [B] in `time_step`s,
# to the next state and its readings side by side, [B, D + K].
Stepper = Callable[[Tensor, Tensor, int, Tensor | None], Tensor]
Builder = Callable[[Mapping[str, float]], Simulator]
_PROBES = 256


class Plant:
    """It takes and gives float64 on the CPU, wherever and in whatever precision the simulator runs.

    build: makes the simulator again with other values for some of its constructor's `arguments`.
    recording: its sensors are those whose readings the plant gives.
    visited: steps that the simulator takes near the log.
    nominal: [P], the parameters as they were given.
    rebuilt: those that `set_parameters` does not fully apply, so that each value needs its own simulator.
    variable_step: whether `set_parameters` can change `time_step`, to follow the log's clock.
    """

    def __init__(
        self,
        simulator: Simulator,
        build: Builder,
        arguments: Mapping[str, object],
        ranges: Ranges,
        recording: Recording,
        device: torch.device,
        seed: int,
    ) -> None:
        self.simulator, self.ranges, self._build, self._device = simulator, ranges, build, device
        self._name = type(simulator).__name__
        self._columns = list(continuous_columns(simulator, recording.sensors))
        self.visited = visited = sample_transitions(simulator, recording, device, seed)
        self._inputs = sum(sensor.change_of is None for sensor in simulator.sensors)
        self._generator = generator_for(device, "fit")
        self._scales = torch.cat([visited.next_state, visited.next_readings], 1).std(0)
        self._periods = periods_of(torch.cat(visited[:2], 1), torch.cat(visited[3:], 1))
        # `reset` may write a parameter into the state.
        self._constant = (torch.cat([visited.state, visited.next_state]) == visited.state[0]).all(0)
        self._unrounded: set[int] = set()
        self._noise_free, self._noise_free_reset, self._roundings = True, False, 0
        self.dtype = widest_float(device)
        try:
            self._probe(simulator)()
        except MempiError:  # such as a product with a float32 matrix
            self.dtype = torch.float32
        self._noise_free_reset = not self._is_function()
        require(
            self._is_function(),
            f"{self._name}.step gives different results for one state; keep all that it remembers in the "
            "state, and draw its noise with torch.randn or torch.rand",
        )
        self._leave_out_fine_roundings()
        self.nominal = torch.tensor([self._nominal(name, arguments) for name in ranges.names]).double()
        self.nominal = self.nominal.where(self.nominal.isfinite(), ranges.values(torch.tensor(0.5)))
        self.rebuilt = [
            name
            for name, value in zip(ranges.names, ranges.values(torch.tensor(0.618)).tolist(), strict=True)
            if name in arguments and not self._can_set(name, value)
        ]
        self.variable_step = "time_step" not in ranges.names and self._follows_time_step()
        self._noise_free = bool(self._unrounded) or self._draws()

    def with_values(self, values: Tensor) -> Stepper:
        """For a batch in which each member has its own parameters, [B, P]."""
        columns = dict(zip(self.ranges.names, values.T, strict=True))
        if not self.rebuilt:
            return self._stepper(self.simulator, columns, len(values))
        kinds, members = torch.stack([columns.pop(name) for name in self.rebuilt], 1).unique(
            dim=0, return_inverse=True
        )
        groups = []
        for number, kind in enumerate(kinds.tolist()):
            rows = (members == number).nonzero()[:, 0]
            simulator = self._build(dict(zip(self.rebuilt, kind, strict=True)))
            groups.append(
                (rows, self._stepper(simulator, {k: v[rows] for k, v in columns.items()}, len(rows)))
            )
        order = torch.cat([rows for rows, _ in groups]).argsort()

        def step(state: Tensor, commands: Tensor, stage: int, length: Tensor | None) -> Tensor:
            results = [
                one(state[rows], commands[rows], stage, None if length is None else length[rows])
                for rows, one in groups
            ]
            return torch.cat(results)[order]

        return step

    def predicted(self) -> Tensor:
        """[M, D + K]: each step of `visited` without noise, with the parameters as they were given."""
        state, _, commands, *_ = self.visited
        return self._stepper(self.simulator, {}, len(state))(state, commands, 0, None)

    def ends(self, state: Tensor, commands: Tensor) -> Tensor:
        """[B] bool: whether this step would end an episode, with the parameters as they were given."""
        state, commands = state.to(self._device, self.dtype), commands.to(self._device, torch.float32)
        with blaming(f"{self._name}.step"), torch.no_grad():
            self.simulator.reset(len(state), self._generator)
            with NoiseFree():
                ended = self.simulator.step(state, commands, 0, self._generator).terminated
        return torch.zeros(len(state), dtype=torch.bool) if ended is None else ended.cpu()

    def _stepper(self, original: Simulator, parameters: Mapping[str, Tensor], batch: int) -> Stepper:
        with blaming(f"setting the parameters of {self._name}"), torch.no_grad():
            simulator = deepcopy(original)
            if parameters:
                simulator.set_parameters({k: v.to(self._device, self.dtype) for k, v in parameters.items()})
            with NoiseFree() if self._noise_free_reset else nullcontext():
                start = simulator.reset(batch, self._generator)
            first = start.state.cpu().double()
        shapes = (batch, len(self._constant)), (batch, self._inputs)
        mistake = f"{self._name} changes its shapes when each episode has parameters of its own"
        require((first.shape, start.readings.shape) == shapes, mistake)

        def step(state: Tensor, commands: Tensor, stage: int, length: Tensor | None) -> Tensor:
            state = first.where(self._constant, state).to(self._device, self.dtype)
            commands, noise_free = commands.to(self._device, torch.float32), NoiseFree(self._unrounded)
            with (
                blaming(f"{self._name}.step"),
                torch.no_grad(),
                noise_free if self._noise_free else nullcontext(),
            ):
                if length is not None and original.time_step:
                    simulator.set_parameters({"time_step": (length * original.time_step).to(state)})
                result = simulator.step(state, commands, stage, self._generator)
            require((result.state.shape, result.readings.shape) == shapes, mistake)
            self._roundings = noise_free.roundings
            return torch.cat(
                [result.state.cpu().double(), result.readings[:, self._columns].cpu().double()], 1
            )

        return step

    def _probe(self, simulator: Simulator, **parameters: Tensor) -> Callable[..., Tensor]:
        """A function that takes one step from each of a few visited states, perhaps of another length."""
        state, _, commands, *_ = (part[:_PROBES] for part in self.visited)
        step = self._stepper(simulator, parameters, len(state))
        return lambda length=None: step(state, commands, 0, length)

    def _distance(self, one: Tensor, other: Tensor) -> float:
        """Of the column that differs most, as a share of its spread."""
        apart = wrapped(one - other, self._periods).nan_to_num().square().mean(0).sqrt()
        return float((apart / self._scales.where(self._scales > 1e-12, 1)).max())

    def _is_function(self) -> bool:
        probe = self._probe(self.simulator)
        first, again, afresh = probe(), probe(), self._probe(self.simulator)()
        return max(self._distance(first, again), self._distance(first, afresh)) < 1e-5

    def _leave_out_fine_roundings(self) -> None:
        rounded = self._probe(self.simulator)()
        for number in range(self._roundings):
            self._unrounded.add(number)
            try:
                smooth = self._probe(self.simulator)()
            except MempiError:
                smooth = rounded
            if not 0 < self._distance(rounded, smooth) < 0.3:
                self._unrounded.remove(number)
            else:
                rounded = smooth

    def _follows_time_step(self) -> bool:
        state, probe = self.visited.state[:_PROBES], self._probe(self.simulator)
        periods = self._periods[: state.shape[1]]
        try:
            usual, longer = (probe(torch.full_like(state[:, 0], k))[:, : len(periods)] for k in (1, 1.01))
        except MempiError:
            return False
        change = wrapped(usual - state, periods)
        growth = (wrapped(longer - usual, periods) / change / 0.01).nanmedian(0).values
        # A variable that settles within a step gains less from a longer one, but none may gain nothing.
        smooth = (change != 0).any(0) & (change != change.round()).any(0)
        return bool((growth[smooth] > 0.5).any() and (growth[smooth].abs() > 1e-4).all())

    def _draws(self) -> bool:
        """Whether `step` is random at all. If not, it runs twice as fast outside `NoiseFree`."""
        noise_free, self._noise_free = self._probe(self.simulator)(), False
        probe, before = self._probe(self.simulator), self._generator.get_state()
        return self._distance(noise_free, probe()) > 0 or not torch.equal(before, self._generator.get_state())

    def _nominal(self, name: str, arguments: Mapping[str, object]) -> float:
        """NaN for one that only the simulator's own `set_parameters` knows."""
        known = {
            key: value for key, value in vars(self.simulator).items() if isinstance(value, Real | Tensor)
        }
        value = arguments.get(name, getattr(self.simulator, name, None))
        require(
            name == "time_step" or name not in Simulator.__annotations__,
            f"fit.{name}: that is a declaration, not a physical parameter",
        )
        if isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1):
            return float(value)
        require(value is None, f"fit.{name}: only a single number can be fitted, not {value!r}")
        names = sorted(known.keys() | {key for key, given in arguments.items() if isinstance(given, Real)})
        require(
            name in arguments or type(self.simulator).set_parameters is not Simulator.set_parameters,
            f"fit.{name}: {self._name} has no such parameter; "
            + (suggestion(name, names) or f"it has: {', '.join(names) or 'none'}"),
        )
        return torch.nan

    def _can_set(self, name: str, value: float) -> bool:
        """Whether setting it does what the constructor does, which must also take both ends of its range."""
        index = self.ranges.names.index(name)
        for end in (float(self.ranges.low[index]), float(self.ranges.high[index])):
            try:
                self._build({name: end})
            except MempiError as error:
                raise MempiError(f"fit.{name}: its range reaches {end:g}, but {error}") from error
        built = self._probe(self._build({name: value}))()
        try:
            values = torch.full((len(built),), value, dtype=torch.float64)
            return self._distance(built, self._probe(self.simulator, **{name: values})()) < 1e-5
        except MempiError:
            return False
