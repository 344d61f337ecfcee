"""A Gymnasium environment behind the simulator contract."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.errors import require
from mempi_torch.gym.actions import Actions
from mempi_torch.gym.bins import declared, default_bins, needs_pilot
from mempi_torch.gym.drive import episode_return
from mempi_torch.gym.entries import Entries, numbered
from mempi_torch.gym.pilot import Pilot, fly_pilot
from mempi_torch.gym.pools import Pool
from mempi_torch.gym.presets import preset_for
from mempi_torch.gym.quantities import Quantity, quantities
from mempi_torch.simulation.contract import Simulator, Step

DEFAULT_HORIZON = 200  # where the environment has no time limit


class GymSimulator(Simulator):
    """The arguments are the keys of conf/env/gym.yaml; docs/gymnasium.md describes them.

    The true state stays inside the environments, so `step` continues the batch of the latest `reset`.

    The time limit becomes the horizon and is no termination: the last step is counted as a move to
    its next state. A truncation before the horizon ends the episode and its rewards, as in Gymnasium.
    """

    def __init__(
        self,
        id: str,
        kwargs: Mapping[str, Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        sensors: Entries | None = None,
        state: Entries | None = None,
        actuators: Entries | None = None,
        horizon: int | None = None,
        time_invariant: bool | None = None,
    ) -> None:
        require(isinstance(id, str), f"env.id must be a name such as MountainCar-v0, not {id!r}")
        require(isinstance(kwargs, Mapping | None), "env.kwargs must map names to values")
        require(
            isinstance(parameters, Mapping | None)
            and all(isinstance(v, Real) for v in (parameters or {}).values()),
            "env.parameters must map attribute paths to numbers",
        )
        require(isinstance(time_invariant, bool | None), "env.time_invariant must be true, false or null")
        self.id, self._parameters = id, dict(parameters or {})
        self._pool = pool = Pool(id, kwargs or {}, parameters or {})
        preset = preset_for(id)
        wanted = {"sensors": sensors, "state": state, "actuators": actuators}
        if borrowed := [key for key, entries in wanted.items() if entries is None and preset]:
            self._say(f"took {', '.join(borrowed)} from env={preset['name']}")
            sensors, state, actuators = (preset[key] if key in borrowed else wanted[key] for key in wanted)
        self._actions = Actions(actuators, pool.actions.elements)
        self.actuators = self._actions.actuators

        whole = numbered("observation", len(pool.observations.elements))
        sensed = quantities(whole if sensors is None else sensors, "sensors", pool)
        self._inputs = [quantity for quantity in sensed if quantity.columns]
        self._state = quantities(whole if state is None else state, "state", pool)
        sensor_bins, state_bins = (
            default_bins(sensed, is_state=False),
            default_bins(self._state, is_state=True),
        )
        thorough = any(map(needs_pilot, [*sensed, *self._state]))
        pilot = fly_pilot(pool, self._actions, *((24, 4000) if thorough else (4, 200)))
        self.sensors, sensor_choices = declared(sensed, sensor_bins, pilot.numbers)
        self.state_bins, state_choices = declared(self._state, state_bins, pilot.numbers)
        for key, choices in (
            ("sensors", sensor_choices),
            ("state", state_choices),
            ("actuators", self._actions.choices),
        ):
            if choices:
                self._say(f"chose for env.{key}: {'; '.join(choices)}")

        self.horizon = self._horizon(horizon, pilot)
        self.runs_past_horizon = False  # an environment may truncate there by itself
        cut_short = any(length < self.horizon for length in pilot.truncations)
        self.time_invariant = not cut_short if time_invariant is None else time_invariant
        if cut_short and time_invariant is None:
            self._say(
                "it truncates some episodes early, perhaps by the clock, so stages do not share their counts"
            )
        self._truncation_is_news = self.time_invariant and time_invariant is None
        self._numbers, self._running = np.empty((0, 0)), np.arange(0)
        self._steps, self._cut_at_horizon = 0, False

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        self._numbers, self._running = self._pool.reset(episodes, seed), np.arange(episodes)
        self._steps, self._cut_at_horizon = 0, False
        return Step(self._read(self._state, generator.device), self._read(self._inputs, generator.device))

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        episodes, running, device = len(self._numbers), self._running, generator.device
        require(len(commands) == episodes, f"{self.id}: step must continue the batch of the latest reset")
        require(not self._cut_at_horizon, self._too_long(self._steps))
        rewards, ended = np.zeros(episodes, np.float32), np.ones(episodes, bool)
        self._steps += 1
        if len(running):
            outcome = self._pool.step(running, self._actions.of(commands.cpu().numpy()))
            self._numbers[running], rewards[running] = outcome.numbers, outcome.rewards
            truncated = outcome.truncated & ~outcome.terminated
            if self._steps == self.horizon:
                ended[running], self._cut_at_horizon = outcome.terminated, bool(truncated.any())
            else:
                ended[running] = outcome.terminated | truncated
                if self._truncation_is_news and truncated.any():
                    self._truncation_is_news = False
                    self._say(
                        f"it truncated an episode at step {self._steps}; if by the clock, lower horizon "
                        "or set env.time_invariant=false"
                    )
            self._running = running[~ended[running]]
        return Step(
            self._read(self._state, device),
            self._read(self._inputs, device),
            torch.from_numpy(rewards).to(device),
            torch.from_numpy(ended).to(device),
        )

    def set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        """A parameter's name is an attribute path in the unwrapped environment."""
        self._pool.set_parameters({path: values.cpu().numpy() for path, values in parameters.items()})

    def drive(
        self,
        make_controller: Callable[[], Any],
        episodes: int,
        seed: int,
        horizon: int | None = None,
        discount: float | None = None,
    ) -> list[float]:
        """The returns of an exported policy.py's `Controller` in a freshly made environment."""
        pool, width = self._pool, len(self._pool.observations.elements)
        env, controller = pool._make(horizon or self.horizon), make_controller()
        for path, value in self._parameters.items():
            pool.attribute(path).set(env.unwrapped, value)
        sources = [[k if k < width else pool.attributes[k - width] for k in q.columns] for q in self._inputs]
        discount = self.discount if discount is None else discount
        seeds = np.random.default_rng(seed).integers(2**31, size=episodes).tolist()
        return [episode_return(env, controller, sources, self.actuators, s, discount) for s in seeds]

    def _read(self, listed: Sequence[Quantity], device: torch.device) -> Tensor:
        columns = np.array([quantity.read(self._numbers) for quantity in listed], dtype=np.float32)
        return torch.from_numpy(columns).to(device).T

    def _horizon(self, given: int | None, pilot: Pilot) -> int:
        if given is not None:
            require(pilot.own_limit is None or given <= pilot.own_limit, self._too_long(pilot.longest))
            return given
        if not (limit := pilot.own_limit or self._pool.limit):
            self._say(f"it has no time limit; chose horizon={DEFAULT_HORIZON}")
        return limit or DEFAULT_HORIZON

    def _too_long(self, limit: int) -> str:
        return (
            f"{self.id} truncates its episodes by itself at step {limit}, so horizon can be at most {limit}"
        )

    def _say(self, news: str) -> None:
        warnings.warn(f"{self.id}: {news}", stacklevel=2)
