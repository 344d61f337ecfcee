"""Whether a simulator's parameter does anything."""

import torch
from torch import Tensor

from mempi_torch.runtime.devices import generator_for
from mempi_torch.simulation.contract import Simulator

_EPISODES, _STEPS = 8, 40


@torch.inference_mode()
def has_influence(simulator: Simulator, name: str, low: float, high: float) -> bool:
    """Whether the same short random episodes differ between two values. The parameter is left at `high`."""
    first, second = (_trace(simulator, name, value) for value in (low, high))
    return not all(
        torch.equal(one.nan_to_num(), other.nan_to_num()) for one, other in zip(first, second, strict=True)
    )


def _trace(simulator: Simulator, name: str, value: float) -> list[Tensor]:
    generator = generator_for("cpu", "influence")
    values = [torch.tensor(actuator.values, dtype=torch.float32) for actuator in simulator.actuators]
    simulator.set_parameters({name: torch.full((_EPISODES,), value)})
    steps = [simulator.reset(_EPISODES, generator)]
    for stage in range(min(_STEPS, simulator.horizon)):
        chosen = torch.stack([v[torch.randint(len(v), (_EPISODES,), generator=generator)] for v in values], 1)
        steps.append(simulator.step(steps[-1].state, chosen, stage, generator))
    return [part for step in steps for part in step if part is not None]
