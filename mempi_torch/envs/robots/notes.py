"""What there is to say about a robot file and its task."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """assumptions: choices that the file left open. doubts: what may make the model unlike the robot.

    contradictions: why the task cannot be trained. The robot can still be stepped and fitted.
    """

    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    contradictions: list[str] = field(default_factory=list)
