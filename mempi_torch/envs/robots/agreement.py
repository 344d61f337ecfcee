"""Holding MuJoCo Warp to plain MuJoCo."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mempi_torch.envs.robots.simulator import MujocoSimulator
from mempi_torch.runtime.devices import generator_for

TOLERANCE = 0.01  # Warp works in float32


class Agreement(NamedTuple):
    """difference: the RMS difference of the worst reading, in its own spread. Rates: steps a second."""

    difference: float
    plain_rate: float
    warp_rate: float


@torch.inference_mode()
def compare_engines(
    settings: Mapping[str, Any], varied: list[str], device: torch.device, episodes: int, steps: int = 10
) -> Agreement:
    """The same starts and random commands on both, with the `varied` parameters up to 30% off."""
    plain, warp = (MujocoSimulator(**settings, engine=engine) for engine in ("mujoco", "warp"))
    generator = generator_for("cpu", "engines")
    values = {
        name: getattr(plain, name) * (0.7 + 0.6 * torch.rand(episodes, generator=generator))
        for name in varied
    }
    start, commands = (
        plain.reset(episodes, generator).state,
        plain.random_commands((steps, episodes), generator),
    )

    def rollout(simulator: MujocoSimulator, place: torch.device) -> tuple[Tensor, float]:
        simulator.set_parameters({name: value.to(place) for name, value in values.items()})
        state, given, noise = start.to(place), commands.to(place), generator_for(place, "engines")
        simulator.step(state, given[0], 0, noise)  # untimed, as it compiles
        began, readings = time.perf_counter(), []
        for stage in range(steps):
            state, reading, *_ = simulator.step(state, given[stage], stage, noise)
            readings.append(reading)
        return torch.cat(readings).cpu(), episodes * steps / (time.perf_counter() - began)

    (expected, plain_rate), (found, warp_rate) = rollout(plain, torch.device("cpu")), rollout(warp, device)
    errors = (found - expected).square().mean(0).sqrt() / expected.std(0).clamp(min=1e-6)
    return Agreement(float(errors.max()), plain_rate, warp_rate)
