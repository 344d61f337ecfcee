"""What was assumed about a robot file."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """assumptions: choices that the file left open. doubts: what may make the model unlike the robot."""

    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
