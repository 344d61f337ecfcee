"""Noise, bias and dropout on a simulator's readings."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mempi_torch.policy.declarations.sensors import Sensor, inputs_of
from mempi_torch.runtime.errors import require


class SensorFaults:
    """What is reported for a true reading: it is biased, then noisy, and then perhaps lost.

    What an episode must remember is a list of [B] float32 tensors: the offset of each biased sensor,
    then the last report of each sensor with dropout.
    """

    def __init__(
        self,
        sensors: Sequence[Sensor],
        noise: Mapping[str, float],
        bias: Mapping[str, float],
        dropout: Mapping[str, float],
    ) -> None:
        self.inputs = inputs_of(sensors)
        self._sources = {sensor.name: sensor.change_of for sensor in sensors}
        self._noise = self._by_column("noise", noise)
        self._bias = self._by_column("bias", bias)
        self._dropout = self._by_column("dropout", dropout)
        self.remembered = len(self._bias) + len(self._dropout)
        self._values: dict[int, Tensor] = {}

    def _by_column(self, key: str, sizes: Mapping[str, float]) -> dict[int, float]:
        names = [sensor.name for sensor in self.inputs]
        for name, size in sizes.items():
            where, source = f"randomize.{key}.{name}", self._sources.get(name)
            require(source is None, f"{where}: the controller works this out from {source!r}; name that one")
            require(name in names, f"{where}: there is no such sensor; there are: {', '.join(names)}")
            discrete = self.inputs[names.index(name)].count is not None
            require(size >= 0, f"{where} must be at least 0, not {size:g}")
            if key == "bias":
                require(not discrete or not size, f"{where}: a discrete sensor can have noise, but no bias")
            elif key == "dropout" or discrete:
                require(size <= 1, f"{where} is a chance, so it must be at most 1, not {size:g}")
        return {column: sizes[name] for column, name in enumerate(names) if sizes.get(name)}

    def start(self, readings: Tensor, generator: torch.Generator) -> tuple[Tensor, list[Tensor]]:
        """The first reports and what to remember. No first reading is lost: there is none to stand in."""
        self._values = {
            column: torch.tensor(self.inputs[column].values, device=readings.device)
            for column in self._noise
            if self.inputs[column].values
        }
        offsets = [(_uniform(readings, generator) * 2 - 1) * largest for largest in self._bias.values()]
        return self.report(readings, offsets, generator)

    def report(
        self, readings: Tensor, remembered: Sequence[Tensor], generator: torch.Generator
    ) -> tuple[Tensor, list[Tensor]]:
        """readings: [B, inputs]. Returns the reports, of the same shape, and what to remember next."""
        if not self._noise and not self.remembered:
            return readings, []
        reports = list(readings.float().unbind(1))
        offsets, last_reports = remembered[: len(self._bias)], remembered[len(self._bias) :]
        for column, offset in zip(self._bias, offsets, strict=True):
            reports[column] = reports[column] + offset
        for column, size in self._noise.items():
            reports[column] = self._noisy(column, reports[column], size, generator)
        for (column, chance), last in zip(self._dropout.items(), last_reports, strict=False):
            reports[column] = torch.where(_uniform(readings, generator) < chance, last, reports[column])
        return torch.stack(reports).T, [*offsets, *(reports[column] for column in self._dropout)]

    def _noisy(self, column: int, reading: Tensor, size: float, generator: torch.Generator) -> Tensor:
        count, values = self.inputs[column].count, self._values.get(column)
        if count is None:
            draws = torch.randn(len(reading), generator=generator, device=reading.device, dtype=torch.float32)
            return reading.add(draws, alpha=size)
        index = reading.long() if values is None else torch.bucketize(reading.contiguous(), values)
        shift = torch.randint(1, max(count, 2), reading.shape, generator=generator, device=reading.device)
        other = (index + shift) % count
        wrong = other.float() if values is None else values[other]
        return torch.where(_uniform(reading, generator) < size, wrong, reading)


def _uniform(batch: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(len(batch), generator=generator, device=batch.device, dtype=torch.float32)
