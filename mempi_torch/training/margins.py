"""How far a plant may differ before a table loses a tenth of its return, counted from a random policy's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from random import Random
from typing import Any

from mempi_torch.policy.captions import named_apart
from mempi_torch.policy.table import Policy
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.behaviour import AnyBehaviour
from mempi_torch.simulation.checks.ports import Ports, clips_commands
from mempi_torch.simulation.rollouts import Rollouts
from mempi_torch.simulation.variants import Variant, variant_returns
from mempi_torch.simulation.wrappers.randomized import Randomized

LOSS = 0.1
# For each way in which a plant can differ: the field of `Variant`, and values from the model's outwards.
WAYS = {
    "weaker": ("gain", (1, 0.8, 0.6, 0.45, 0.3, 0.1)),
    "stronger": ("gain", (1, 1.25, 1.6, 2.2, 3, 4)),
    "later": ("delay", (0, 1, 2, 4, 8, 16)),
    "pulled": ("load", (0, -0.05, -0.15, -0.35, -0.7)),
    "pushed": ("load", (0, 0.05, 0.15, 0.35, 0.7)),
    "noisier": ("noise", (0, 0.05, 0.2, 0.8, 3.2)),
}
_FINER = 4  # parts, into which a second pass cuts the interval where the loss was reached
_MOST_CORNERS, _FEWEST_EPISODES = 16, 3
EPISODE_SHARE = 0.05  # of those behind a return, for each variant of the plant

Curve = dict[float, float]


class Trials:
    """Scores a policy on variants of the plant, all on the same episodes. floor: random commands' return."""

    def __init__(
        self,
        rollouts: Rollouts,
        ports: Ports,
        behaviour: AnyBehaviour,
        floor: float,
        episodes: float,
        seed: int,
    ) -> None:
        self._rollouts, self._ports, self._floor = rollouts, ports, floor
        self._returns: Callable[[Sequence[Variant]], list[float]] = lambda variants: (
            variant_returns(
                rollouts, ports, behaviour, variants, max(round(episodes), _FEWEST_EPISODES), seed
            )
            .nan_to_num(floor)
            .mean(1)
            .tolist()
        )

    def margins(self) -> dict[str, Any]:
        """The summary's entries on margins. One that no trial reached is the last value tried."""
        whole_steps = not any(drive.is_smooth for drive in self._ports.drives)
        ways = [way for way, (field, _) in WAYS.items() if not whole_steps or field in ("delay", "noise")]
        curves = self._curves({way: WAYS[way][1] for way in ways})
        nominal = curves["later"][0]
        least = nominal - LOSS * abs(nominal - self._floor)
        brackets = {way: bracket for way, curve in curves.items() if (bracket := _bracket(curve, least))}
        finer = {way: _between(*ends, whole_steps and way == "later") for way, ends in brackets.items()}
        for way, more in self._curves(finer).items():
            curves[way] |= more
        found = {
            way: _crossing(curve, least, whole_steps and way == "later") for way, curve in curves.items()
        }
        joined: dict[str, Curve] = {}
        for way, curve in curves.items():
            joined.setdefault(WAYS[way][0], {}).update(curve)
        margins = {
            "gain": None if whole_steps else [found["weaker"], found["stronger"]],
            "delay": found["later"],
            "load": None if whole_steps else min(abs(found["pulled"]), found["pushed"]),
            "noise": found["noisier"],
        }
        return {
            "margins": margins,
            "margins_in_words": _in_words(margins, self._rollouts, self._ports),
            "margin_return": least,
            "margin_curves": {field: sorted(map(list, curve.items())) for field, curve in joined.items()},
        }

    def worst_corner(self, doubt: dict[str, list[float]]) -> dict[str, Any]:
        """The summary's `trained_ranges` and `worst_corner`. Of many corners, some are drawn at random.

        doubt: the ranges that `robust` added, by the field of `Variant`.
        """
        simulator, is_smooth = self._rollouts.simulator, any(drive.is_smooth for drive in self._ports.drives)
        doubt = {
            field: ends
            for field, ends in doubt.items()
            if ends[0] < ends[1] and (is_smooth or field == "delay")
        }
        own = simulator.ranges() if isinstance(simulator, Randomized) else {}
        ranges = {f"robust {field}": ends for field, ends in doubt.items()} | own
        if not ranges:
            return {}
        if 2 ** len(ranges) <= _MOST_CORNERS:
            corners = list(product((0, 1), repeat=len(ranges)))
        else:
            draw = Random(0)
            corners = [tuple(draw.randrange(2) for _ in ranges) for _ in range(_MOST_CORNERS)]
        variants = [
            _variant(
                corner=corner[len(doubt) :],
                **{field: doubt[field][corner[k]] for k, field in enumerate(doubt)},
            )
            for corner in corners
        ]
        worst, corner = min(zip(self._returns(variants), corners, strict=True))
        values = {name: ends[end] for (name, ends), end in zip(ranges.items(), corner, strict=True)}
        return {
            "trained_ranges": ranges,
            "worst_corner": {"values": values, "return": worst, "tried": len(corners)},
        }

    def _curves(self, values: Mapping[str, Sequence[float]]) -> dict[str, Curve]:
        points = {(way, x): _variant(**{WAYS[way][0]: x}) for way, xs in values.items() for x in xs}
        variants = list(dict.fromkeys(points.values()))
        earned = dict(zip(variants, self._returns(variants), strict=True)) if variants else {}
        return {way: {x: earned[points[way, x]] for x in xs} for way, xs in values.items()}


def _variant(**fields: Any) -> Variant:
    return Variant(**fields)


def _bracket(curve: Curve, least: float) -> tuple[float, float] | None:
    """From the model outwards, the last value at which the return holds, and the first at which it fails."""
    start = next(iter(curve))
    outwards = sorted(curve, key=lambda x: abs(x - start))
    return next(((near, far) for near, far in pairwise(outwards) if curve[far] < least), None)


def _between(near: float, far: float, whole: bool) -> list[float]:
    values = [near + (far - near) * k / _FINER for k in range(1, _FINER)]
    return [x for x in values if not whole or x.is_integer()]


def _crossing(curve: Curve, least: float, whole: bool) -> float:
    start = next(iter(curve))
    if (bracket := _bracket(curve, least)) is None:
        return float(max(curve, key=lambda x: abs(x - start)))
    near, far = bracket
    share = 0 if whole else (curve[near] - least) / (curve[near] - curve[far])
    return float(near + share * (far - near))


def _in_words(margins: dict[str, Any], rollouts: Rollouts, ports: Ports) -> dict[str, str]:
    """Each margin in the user's units."""

    def over(value: float, way: str) -> str:
        return "over " * (value >= WAYS[way][1][-1])

    def amounts(share: float, sizes: Sequence[float], named: Sequence[Any]) -> str:
        pairs = [(size, port) for size, port in zip(sizes, named, strict=True) if size]
        return ", ".join(
            f"{_rounded(share * size)} {port.unit}".strip() + f" on {port.name}" for size, port in pairs
        )

    words, delay, period = {}, margins["delay"], rollouts.simulator.time_step
    if margins["gain"] is not None:
        low, high = margins["gain"]
        weakest = "under " * (low <= WAYS["weaker"][1][-1]) + _rounded(low)
        words["gain"] = f"{weakest} to {over(high, 'stronger')}{_rounded(high)} times the modelled one"
        if clips_commands(rollouts.simulator, ports, rollouts.device):
            words["gain"] += " (with commands clipped at their limit)"
    steps = f"{_rounded(delay)} step{'s' * (delay != 1)}"
    if isinstance(period, int | float):
        steps += (
            f" ({_rounded(delay * period * 1000)} ms)"
            if delay * period < 1
            else f" ({_rounded(delay * period)} s)"
        )
    words["delay"] = f"{over(delay, 'later')}{steps} more than modelled"
    if (load := margins["load"]) is not None:
        reaches = [drive.reach * drive.is_smooth for drive in ports.drives]
        words["load"] = over(load, "pushed") + amounts(
            load, reaches, named_apart(rollouts.interface.actuators, rollouts.interface.sensors)
        )
    if any(ports.paces):
        noise = amounts(margins["noise"], ports.paces, rollouts.interface.inputs)
        words["noise"] = f"{over(margins['noise'], 'noisier')}{noise}, as further RMS"
    return words


def _rounded(value: float) -> str:
    """To two digits, or three just above 1, where a gain needs them."""
    return f"{float(f'{value:.{3 if 1 < value < 2 else 2}g}'):g}"


def has_physical_commands(problem: Problem) -> bool:
    """Whether margins mean anything, which they do not for the moves in a maze."""
    if problem.model is not None or problem.log is not None:
        return False
    unlabelled = [actuator for actuator in problem.interface.actuators if not actuator.labels]
    return bool(unlabelled) and (
        any(a.unit for a in unlabelled) or any(d.is_smooth for d in problem.ports.drives)
    )


def with_margins(policy: Policy, summary: Mapping[str, Any]) -> Policy:
    """They travel with the policy, so that every export can state them."""
    words = summary.get("margins_in_words")
    return replace(policy, training=policy.training | {"margins": words}) if words else policy
