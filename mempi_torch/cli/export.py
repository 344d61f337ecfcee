"""`mempi export`."""

import warnings
from argparse import Namespace
from collections.abc import Sequence

from mempi_torch.cli.messages import printable
from mempi_torch.declarations.actuators import Actuator
from mempi_torch.declarations.sensors import Sensor
from mempi_torch.export.formats import export_policy, require_exportable
from mempi_torch.export.rounding import Rounded, rounded
from mempi_torch.export.scales import TURN
from mempi_torch.policy.storage import load_policy
from mempi_torch.runtime.errors import MempiError, require


def run(arguments: Namespace) -> None:
    policy, scales = load_policy(arguments.policy), dict(map(_scale, arguments.scale))
    format, name, integer = arguments.format, arguments.name, arguments.integer
    require(
        integer or not arguments.overrides,
        f"{' '.join(arguments.overrides)}: settings serve to score the rounding, so they need --integer",
    )
    require_exportable(format, name, integer, scales, arguments.period)
    lines = _rounding_lines(rounded(policy, scales), arguments) if integer else []
    own = arguments.out / name / f"{name}.ino"
    is_kept = format == "arduino" and own.exists()
    path = export_policy(
        policy, format, arguments.out, name, integer=integer, scales=scales, period=arguments.period
    )
    if format == "arduino":
        advice = "is kept as it was, beside new headers" if is_kept else "needs your sensors and motors"
        print(f"{printable(str(path))}: {own.name} {advice}")
    else:
        print(f"{printable(str(path))}: {path.stat().st_size:,} bytes")
    for line in lines:
        print(printable(line))


def _scale(word: str) -> tuple[str, float]:
    name, _, number = word.rpartition("=")
    try:
        return name, float(number)
    except ValueError as error:
        raise MempiError(
            f"--scale {word}: write a reading's name and its counts per unit, as in speed=100"
        ) from error


def _rounding_lines(integers: Rounded, arguments: Namespace) -> list[str]:
    # Imported here, as the other formats need no Hydra.
    from mempi_torch.cli.rounding_loss import comparison_lines

    interface, lines = integers.policy.interface, []
    ports: Sequence[Sensor | Actuator] = [*interface.inputs, *interface.actuators]
    width = max(len(port.name) for port in ports)
    for port, scale in zip(ports, integers.reading_scales + integers.command_scales, strict=True):
        kind = "reading" if isinstance(port, Sensor) else "command"
        turn = f" ({TURN} in a turn)" if isinstance(port, Sensor) and port.wrap is not None else ""
        lines.append(f"{kind:<10}{port.name:<{width}}  counts per {port.unit or 'unit'}: {scale:.9g}{turn}")
    folder = arguments.policy if arguments.policy.is_dir() else arguments.policy.parent
    try:
        lines += comparison_lines(integers, folder, arguments.overrides, arguments.config_dir)
    except MempiError as error:
        if arguments.overrides:
            raise
        warnings.warn(f"the rounded controller was NOT scored: {error}", stacklevel=1)
    return lines
