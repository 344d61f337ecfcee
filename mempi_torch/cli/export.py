"""`mempi export`."""

import warnings
from argparse import Namespace
from pathlib import Path

from mempi_torch.cli.messages import printable
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.deploy.export.scales import TURN
from mempi_torch.deploy.export.sketch import warn_of_moving_safe_commands
from mempi_torch.deploy.export.writing import export_policy, require_exportable
from mempi_torch.policy.captions import named_apart
from mempi_torch.policy.declarations.sensors import Sensor
from mempi_torch.policy.envelope import OPEN, limited_readings
from mempi_torch.policy.storage import load_policy
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.errors import MempiError, require


def run(arguments: Namespace) -> None:
    policy, scales = load_policy(arguments.policy), dict(map(_scale, arguments.scale))
    format, name, integer = arguments.format, arguments.name, arguments.integer
    require(
        integer or not arguments.overrides,
        f"{' '.join(arguments.overrides)}: settings serve to score the rounding, so they need --integer",
    )
    options = {"integer": integer, "scales": scales, "period": arguments.period, "baud": arguments.baud}
    require_exportable(format, name, **options)
    lines = _rounding_lines(Rounded(policy, scales), arguments) if integer else []
    own = arguments.out / name / f"{name}.ino"
    is_kept = format == "arduino" and own.exists()
    path = export_policy(policy, format, arguments.out, name, **options)
    if format == "arduino":
        advice = "is kept as it was, beside new headers" if is_kept else "needs your sensors and motors"
        print(f"{printable(str(path))}: {own.name} {advice}")
        lines += _safety_lines(policy, own, name)
    else:
        warn_of_moving_safe_commands(policy)
        print(f"{printable(str(path))}: {path.stat().st_size:,} bytes")
        if format == "onnx" and policy.envelope:
            lines.append(f"{name}_envelope.onnx, beside it, tells when a reading is outside the envelope")
    for line in lines:
        print(printable(line))


def _safety_lines(policy: Policy, own: Path, name: str) -> list[str]:
    """When the sketch stops the robot, and with which commands."""
    interface = policy.interface
    actuators = named_apart(interface.actuators, interface.sensors)
    safe = ", ".join(f"{a.name} = {a.safe_command} {a.unit}".rstrip() for a in actuators)
    lines = [f"stopped   {safe}"]
    if f"{name.upper()}_STARTS_STOPPED".encode() not in own.read_bytes():
        return [
            *lines,
            f"{own.name} moves the robot from power-up, with no limits and no watchdog; to change that, "
            "copy the macro and the last two functions from a sketch exported to a new folder",
        ]
    for _, sensor, low, high in limited_readings(policy.envelope, interface.inputs):
        ends = [f"from {low:.4g}"] * (low > -OPEN) + [f"up to {high:.4g}"] * (high < OPEN)
        lines.append(f"envelope  {sensor.name} {' '.join(ends)} {sensor.unit}".rstrip())
    for port, limit in zip(interface.ports, policy.dwell_limits, strict=False):
        if limit:
            low, high, steps = limit
            ends = [f"below {low:.4g}"] * (low > -OPEN) + [f"above {high:.4g}"] * (high < OPEN)
            lines.append(
                f"stuck     {port.name} {' or '.join(ends)} {port.unit}".rstrip() + f" for {steps} steps"
            )
    if not policy.envelope and any(sensor.count is None for sensor in interface.inputs):
        lines.append("envelope  none, so a fall does not stop it; train again, or fill in within_limits")
    return lines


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
    ports = interface.ports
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
