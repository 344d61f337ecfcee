"""A two-wheeled robot that follows a line of tape with a bar of five reflectance sensors."""

from math import cos, pi, sin

import torch
from torch import Tensor

from mempi_torch import Actuator, MempiError, Sensor, Shape, Simulator, Step
from simulators.arguments import positive, up_to
from simulators.tracks import MAX_WAVINESS, Tracks

SENSORS = ("far_left", "left", "centre", "right", "far_right")
CENTRE = SENSORS.index("centre")
# The state's columns. The track's own numbers follow them.
OFFSET, HEADING_ERROR, CURVATURE, STEERING, LAPS, ANGLE, X, Y, HEADING, LEFT, RIGHT, SKEW, WAY, TRACK = range(
    14
)
LOSS = 2.0  # m of progress that losing the line costs


class LineFollower(Simulator, autograd=False):
    """Each episode has a new closed track, driven either way round, and new motors.

    The reward is the progress along the line, in m. An episode ends when the middle of the sensor bar
    is more than `max_offset` from the line. A sensor reads 1 over the line. Lengths are in m.

    top_speed: of a wheel at full duty, in m/s. motor_lag: a wheel's time constant, in s.
    mismatch: one motor is stronger, and the other weaker, by a share of up to this.
    wheel_base: between the wheels. reach: from the axle to the sensor bar.
    radius, waviness: the mean radius of a track, and how far it departs from a circle.
    """

    horizon = 300
    time_step: float

    def __init__(
        self,
        top_speed: float = 0.4,
        motor_lag: float = 0.05,
        mismatch: float = 0.1,
        wheel_base: float = 0.1,
        reach: float = 0.06,
        sensor_spacing: float = 0.015,
        line_width: float = 0.019,
        radius: float = 0.45,
        waviness: float = 0.3,
        max_offset: float = 0.06,
        time_step: float = 0.04,
    ) -> None:
        self.top_speed, self.motor_lag = positive("top_speed", top_speed), positive("motor_lag", motor_lag)
        self.wheel_base, self.reach = positive("wheel_base", wheel_base), positive("reach", reach)
        self.sensor_spacing = positive("sensor_spacing", sensor_spacing)
        self.line_width, self.radius = positive("line_width", line_width), positive("radius", radius)
        self.max_offset, self.time_step = (
            positive("max_offset", max_offset),
            positive("time_step", time_step),
        )
        self.mismatch = up_to("mismatch", mismatch, 1.0)
        self.waviness = up_to("waviness", waviness, MAX_WAVINESS)
        if self.max_offset >= self.radius / 3:
            raise MempiError(f"env.radius ({radius}) must be above 3 times env.max_offset ({max_offset})")
        self.sensors = [Sensor.discrete(name, 2) for name in SENSORS]
        self.actuators = [Actuator(name, [0, 0.5, 1], "duty") for name in ("left_motor", "right_motor")]
        # Bins end where a sensor meets the edge of the line, so that each bin has one set of readings.
        flips = {abs(k * sensor_spacing + side * line_width / 2) for k in range(3) for side in (-1, 1)}
        self.state_bins = [
            Sensor.mirrored("offset", sorted({0, *(round(flip, 6) for flip in flips)}), "m"),
            Sensor.mirrored("heading_error", [0, 0.2, 0.5, 1], "rad"),
            Sensor.mirrored("curvature", [2], "1/m"),
            Sensor.mirrored("steering", [0.3]),
        ]

    def reset(self, episodes: int, generator: torch.Generator) -> Step:
        tracks = Tracks.random(episodes, self.radius, self.waviness, generator)
        draws = torch.rand(5, episodes, generator=generator, device=generator.device) * 2 - 1
        way = torch.where(draws[0] < 0, -1.0, 1.0)  # 1 is anticlockwise
        x, y = tracks.points(draws[1:2] * pi)
        along = tracks.bearing(x, y).heading[0] + (1 - way) * (pi / 2)
        aside, heading = draws[2] * self.sensor_spacing, along + draws[3] * 0.3
        x = x[0] - aside * along.sin() - self.reach * heading.cos()
        y = y[0] + aside * along.cos() - self.reach * heading.sin()
        rest = torch.zeros_like(way)
        return self._sensed([x, y, heading, rest, rest, draws[4] * self.mismatch, way], tracks, None)

    def step(self, state: Tensor, commands: Tensor, stage: int, generator: torch.Generator) -> Step:
        x, y, heading, left, right, skew, way = state.T[X:TRACK]
        duty = commands.clamp(-1, 1)
        settled = 1 - torch.exp(torch.zeros_like(x) - self.time_step / self.motor_lag)
        left = left.lerp(duty[:, 0] * (1 + skew), settled)  # as a share of the top speed
        right = right.lerp(duty[:, 1] * (1 - skew), settled)
        stride = self.top_speed * self.time_step
        distance, turn = (left + right) * (stride / 2), (right - left) * (stride / self.wheel_base)
        midway = heading + turn / 2
        x, y = x + distance * midway.cos(), y + distance * midway.sin()
        return self._sensed([x, y, heading + turn, left, right, skew, way], Tracks(state.T[TRACK:]), state)

    def _sensed(self, robot: list[Tensor], tracks: Tracks, before: Tensor | None) -> Step:
        """robot: the state's columns from X to WAY. before: the state a step earlier, unless at the start."""
        x, y, heading, left, right, _, way = robot
        bar = tracks.bearing(*self._sensor_positions(x, y, heading))
        readings = (bar.offset.abs() < self.line_width / 2).float().T
        angle, offset, along, curvature, stretch = (values[CENTRE] for values in bar)
        error = _shortest(heading - along - (1 - way) * (pi / 2))
        laps, reward, lost = torch.zeros_like(x), None, None
        if before is not None:
            swept, lost = _shortest(angle - before[:, ANGLE]) * way, offset.abs() > self.max_offset
            laps, reward = before[:, LAPS] + swept / (2 * pi), swept * stretch - lost * LOSS
        columns = torch.stack([offset * way, error, curvature * way, right - left, laps, angle, *robot])
        return Step(torch.cat([columns, tracks.numbers]).T, readings, reward, lost)

    def _sensor_positions(self, x: Tensor, y: Tensor, heading: Tensor) -> tuple[Tensor, Tensor]:
        """Both [5, B], from left to right."""
        aside = (CENTRE - torch.arange(len(SENSORS), device=x.device))[:, None] * self.sensor_spacing
        cosine, sine = heading.cos(), heading.sin()
        return x + self.reach * cosine - aside * sine, y + self.reach * sine + aside * cosine

    def draw(self, states: Tensor) -> list[list[Shape]]:
        line = Tracks(states[:1, TRACK:].T).points(torch.linspace(0, 2 * pi, 181)[:, None])
        track = Shape(torch.cat(line, 1).tolist(), self.line_width)
        bar = self._sensor_positions(*states.T[X : HEADING + 1])
        over_line = Tracks(states.T[TRACK:]).bearing(*bar).offset.abs() < self.line_width / 2
        frames = []
        for pose, spots, lit in zip(
            states[:, X : HEADING + 1].tolist(),
            torch.stack(bar).permute(2, 1, 0).tolist(),
            over_line.T.tolist(),
            strict=True,
        ):
            lamps = [
                Shape([spot], 0.85 * self.sensor_spacing, "#edae49" if on else "#bbbbbb")
                for spot, on in zip(spots, lit, strict=True)
            ]
            frames.append([track, *self._chassis(*pose), *lamps])
        return frames

    def _chassis(self, x: float, y: float, heading: float) -> list[Shape]:
        def at(ahead: float, aside: float) -> tuple[float, float]:
            return x + ahead * cos(heading) - aside * sin(heading), y + ahead * sin(heading) + aside * cos(
                heading
            )

        half = self.wheel_base / 2
        wheels = [
            Shape([at(-0.3 * half, side), at(0.3 * half, side)], 0.3 * half, "#d1495b")
            for side in (-half, half)
        ]
        return [
            Shape([at(0, 0), at(self.reach, 0)], 0.4 * half, "#30638e"),
            Shape([at(0, 0)], 1.7 * half, "#30638e"),
            *wheels,
        ]


def _shortest(angle: Tensor) -> Tensor:
    return angle - (angle / (2 * pi)).round() * (2 * pi)
