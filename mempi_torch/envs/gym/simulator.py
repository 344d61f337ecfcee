"""A Gymnasium environment behind the simulator contract."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mempi_torch.envs.gym.conformance import inspect_api
from mempi_torch.envs.gym.export_driver import Driver
from mempi_torch.envs.gym.independence import with_precautions
from mempi_torch.envs.gym.masks import illegal_cost as chosen_cost
from mempi_torch.envs.gym.names import Entries
from mempi_torch.envs.gym.pilot import DEFAULT_HORIZON, found_horizon, run_pilot
from mempi_torch.envs.gym.quantities import Reader
from mempi_torch.envs.gym.spaces import IMAGE_ADVICE
from mempi_torch.envs.gym.vector.copies import Copy, Recipe
from mempi_torch.envs.gym.vector.vector_env import VectorEnv
from mempi_torch.envs.gym.vector.workers import MOST_UNASKED
from mempi_torch.envs.gym.wiring import Wiring
from mempi_torch.policy.declarations.memory import MEMORY_KINDS
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.threads import usable_cores
from mempi_torch.simulation.checks.guard import blaming
from mempi_torch.simulation.contract import Simulator, Step


class GymSimulator(Simulator):
    """The arguments are the keys of conf/env/gym.yaml; docs/reference/gymnasium.md describes them.

    The true state stays inside the environments, so `step` continues the batch of the latest `reset`.

    The time limit becomes the horizon and is no termination: the last step is counted as a move to
    its next state. A truncation before the horizon ends the episode and its rewards, as in Gymnasium.

    max_batch: 1 if the environment's copies share state, and otherwise None.
    former_names: for sensors and actuators named for a Dict's keys, {the numbered name: the present one}.
    """

    keeps_state = True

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
        cells: int | None = None,
        hide: Sequence[int | str] | None = None,
        changes: bool = False,
        shared: bool | None = None,
        mask: bool | str | None = None,
        illegal_cost: float | None = None,
        legacy: bool = False,
        workers: int | None = None,
        memory: str = "none",
    ) -> None:
        require(isinstance(id, str), f"env.id must be a name such as MountainCar-v0, not {id!r}")
        require(isinstance(kwargs, Mapping | None), "env.kwargs must map names to values")
        require(
            isinstance(parameters, Mapping | None)
            and all(isinstance(v, Real) for v in (parameters or {}).values()),
            "env.parameters must map attribute paths to numbers",
        )
        for key, choice in (("time_invariant", time_invariant), ("shared", shared)):
            require(isinstance(choice, bool | None), f"env.{key} must be true, false or null")
        for key, choice in (("changes", changes), ("legacy", legacy)):
            require(isinstance(choice, bool), f"env.{key} must be true or false")
        limit = (kwargs or {}).get("max_episode_steps")
        sizes = {"horizon": horizon, "cells": cells, "env.workers": workers}
        for key, size in (sizes | {"env.kwargs.max_episode_steps": limit}).items():
            whole = isinstance(size, int | np.integer) and not isinstance(size, bool)
            fits = size is None or (whole and (size >= 1 or (size == -1 and key not in sizes)))
            require(fits, f"{key} must be a whole number of at least 1, not {size!r}")
        require(isinstance(mask, bool | str | None), "env.mask must be true, false, null or the mask's name")
        require(
            illegal_cost is None or (type(illegal_cost) in (int, float) and 0 <= illegal_cost < inf),
            f"env.illegal_cost must be a number of at least 0, not {illegal_cost!r}",
        )
        require(memory in MEMORY_KINDS, f"env.memory must be the run's kind of memory, not {memory!r}")
        learn = cells is not None or changes or memory == "filters"
        self.id, recipe = (
            id,
            Recipe(id, {k: v for k, v in (kwargs or {}).items() if k != "max_episode_steps"}),
        )
        self._warn = recipe.warn
        with blaming(id):
            first = Copy(recipe, 0, limit)
            readable = sensors is not None or legacy or not first.observations.has_image
            require(readable, f"{id}: {IMAGE_ADVICE}")
            inspect_api(first, parameters or {}, False if legacy else mask)
            self._envs = envs = VectorEnv(recipe if legacy else with_precautions(first, shared))
            if envs.recipe.exclusive:
                first.env.close()
            self._wiring = wiring = Wiring(envs, sensors, state, actuators, learn, hide, changes, legacy)
            seeks_end = horizon is None and envs.recipe.limit is None and not legacy
            thorough = wiring.needs_pilot or seeks_end or envs.recipe.mask
            pilot = run_pilot(envs, wiring.actions, *((24, 4000) if thorough else (4, 200)))
            self.sensors, self.state_bins = wiring.declarations(pilot.numbers)
            self.actuators, self.max_batch = wiring.actions.actuators, 1 if envs.recipe.shared else None

            if horizon is not None:
                require(pilot.own_limit is None or horizon <= pilot.own_limit, self._too_long(pilot.longest))
            self.horizon = int(horizon or pilot.own_limit or envs.recipe.limit or DEFAULT_HORIZON)
            # The pilot's episodes all ended, so a horizon that cuts a better one may hide its rewards.
            self._cut_is_news = False
            if seeks_end and not pilot.own_limit:
                self.horizon, reason = found_horizon(pilot, envs, wiring.actions)
                self._warn(f"it has no time limit; chose horizon={self.horizon}: {reason}")
                self._cut_is_news = not pilot.unfinished
        if envs.recipe.mask:
            readings = np.stack([quantity.read(pilot.numbers) for quantity in wiring.inputs], 1)
            cost = chosen_cost(readings, pilot.masks, pilot.rewards) if illegal_cost is None else illegal_cost
            envs.recipe.illegal_cost = cost
            self._warn(
                f"a command that {envs.recipe.mask} forbids becomes the nearest legal one, at "
                f"env.illegal_cost={cost:g}; the export sees no mask, so guard its commands in the same way"
            )
        self.runs_past_horizon = False  # an environment may truncate there by itself
        cut_short = any(length < self.horizon for length in pilot.truncations)
        self.time_invariant = not cut_short if time_invariant is None else time_invariant
        if cut_short and time_invariant is None:
            self._warn(
                "it truncates some episodes early, perhaps by the clock, so stages do not share their counts"
            )
        self._truncation_is_news = self.time_invariant and time_invariant is None
        self._readers, self.former_names = (Reader(wiring.state), Reader(wiring.inputs)), wiring.former_names
        envs.dispatcher.processes = int(workers or min(usable_cores(), MOST_UNASKED))
        self._begin(np.empty((0, 0)))

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        self._begin(self._envs.reset(episodes, _drawn_seed(generator)))
        return self._current(generator)

    def restart(self, over: Tensor, generator: torch.Generator) -> Step:
        """Start afresh those episodes of the latest batch that `over`, [B] bool, marks. Gives all B."""
        require(self._wiring.learned, f"{self.id}: episodes restart singly only where the cells are learned")
        require(len(over) == len(self._ages), f"{self.id}: restart needs the batch of the latest reset")
        chosen = np.flatnonzero(over.cpu().numpy())
        if len(chosen):
            self._numbers[chosen] = self._envs.restart(chosen, _drawn_seed(generator))
            self._ages[chosen], self._ended[chosen] = 0, False
            self._cut.difference_update(chosen.tolist())
        return self._current(generator)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        """`stage` is ignored, since each episode counts its own steps."""
        episodes, running = len(self._ages), (~self._ended).nonzero()[0]
        require(len(commands) == episodes, f"{self.id}: step must continue the batch of the latest reset")
        if self._cut:
            raise MempiError(self._too_long(self.horizon))
        rewards = np.zeros(episodes, np.float32)
        self._ages += 1
        if len(running):
            outcome = self._envs.step(running, self._wiring.actions.of(commands.cpu().numpy()))
            self._numbers[running], rewards[running] = outcome.numbers, outcome.rewards
            self._ended[running] = outcome.terminated
            if self._cut_is_news or np.count_nonzero(outcome.truncated):
                self._note_cuts(running[~outcome.terminated], outcome.truncated[~outcome.terminated])
        return self._current(generator, rewards, self._ended.copy())

    def set_parameters(self, parameters: Mapping[str, Tensor]) -> None:
        """A parameter's name is an attribute path in the unwrapped environment."""
        self._envs.set_parameters({path: values.cpu().numpy() for path, values in parameters.items()})

    def drive(
        self,
        make_controller: Callable[[], Any],
        episodes: int,
        seed: int,
        horizon: int | None = None,
        discount: float | None = None,
    ) -> list[float]:
        """The returns of an exported policy.py's `Controller` in a freshly made environment."""
        self._envs.make_way()
        wiring, discount = self._wiring, self.discount if discount is None else discount
        driver = Driver(self._envs.recipe, [quantity.columns for quantity in wiring.inputs], wiring.actions)
        with blaming(f"driving the export in {self.id}"):
            returns = driver.returns(make_controller(), episodes, seed, horizon or self.horizon, discount)
        if driver.illegal:
            self._warn(
                f"the export gave {driver.illegal:,} illegal commands in {episodes:,} episodes, so it earns "
                "its return only behind a guard that sends the nearest legal one"
            )
        return returns

    def _begin(self, numbers: np.ndarray) -> None:
        self._numbers = numbers
        self._ages, self._ended = np.zeros(len(numbers), int), np.zeros(len(numbers), bool)
        self._cut: set[int] = set()  # truncated at the horizon: not terminated, but never to be stepped again

    def _note_cuts(self, episodes: np.ndarray, truncated: np.ndarray) -> None:
        """episodes: those that were just stepped and did not terminate. truncated: a flag for each."""
        last = self._ages[episodes] == self.horizon
        early = episodes[truncated & ~last]
        self._ended[early] = True
        self._cut.update(episodes[truncated & last].tolist())
        if self._cut_is_news and (last & ~truncated).any():
            self._cut_is_news = False
            self._warn(f"episodes now outlast horizon={self.horizon}; raise it if later rewards matter")
        if self._truncation_is_news and len(early):
            self._truncation_is_news = False
            self._warn(
                f"it truncated an episode at step {self._ages[early[0]]}; if by the clock, lower horizon "
                "or set env.time_invariant=false"
            )

    def _current(self, generator: torch.Generator, *rewards_and_ends: np.ndarray) -> Step:
        arrays = [*(reader.read(self._numbers) for reader in self._readers), *rewards_and_ends]
        return Step(*(torch.from_numpy(array).to(generator.device) for array in arrays))

    def _too_long(self, limit: int) -> str:
        return (
            f"{self.id} truncates its episodes by itself at step {limit}, so horizon can be at most {limit}"
        )


def _drawn_seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
