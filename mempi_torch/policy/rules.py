"""A learned table in words: what it remembers, and its cells as rules."""

from collections.abc import Iterator
from textwrap import wrap

import torch

from mempi_torch.policy.captions import feature_names, named_apart, port_title, printable
from mempi_torch.policy.declarations.features import features_of
from mempi_torch.policy.table import Policy

MOST_CELLS = 48  # more are no longer read as rules
_WIDTH = 116


def remembered(policy: Policy) -> list[str]:
    """A sentence for each reading or command that has filters."""
    spans: dict[tuple[str, str], list[int]] = {}
    for one in policy.interface.filters:
        spans.setdefault((one.kind, one.of), []).append(2**one.shift)
    sentences = []
    for (kind, name), steps in spans.items():
        subject = (
            f"how {printable(name)} has changed"
            if kind == "change"
            else f"the mean of its {printable(name)} commands"
        )
        seconds = f" ({_listed([n * policy.time_step for n in steps])} s)" if policy.time_step else ""
        over = "in the last step" if steps == [1] else f"over about the last {_listed(steps)} steps"
        sentences.append(f"{subject} {over}{seconds}")
    return sentences


def rules(policy: Policy) -> Iterator[str]:
    """Nested conditions for each actuator, in the sensors' own units, to four digits."""
    assert policy.tree is not None
    tree, entries, conditions = policy.tree, policy.table[0].tolist(), _conditions(policy)
    children, ports = (
        tree.children.tolist(),
        named_apart(policy.interface.actuators, policy.interface.sensors),
    )

    def branch(node: int, actuator: int, indent: str) -> Iterator[str]:
        if node >= tree.splits:
            port = ports[actuator]
            value = (
                f"{tree.describe_leaf(policy.interface, actuator, entries[node - tree.splits])} {port.unit}"
            )
            yield f"{indent}{printable(port.name)} = {printable(value.strip())}"
            return
        yield from wrap(
            f"if {conditions[node]}:", _WIDTH, initial_indent=indent, subsequent_indent=indent + " " * 6
        )
        yield from branch(children[node][1], actuator, indent + "  ")
        yield f"{indent}else:"
        yield from branch(children[node][0], actuator, indent + "  ")

    for actuator, root in enumerate(tree.roots.tolist()):
        yield f"Rules for {port_title(ports[actuator])}"
        yield from branch(root, actuator, "  ")
    yield from _legend(policy)


def _conditions(policy: Policy) -> list[str]:
    """Each is scaled so that its largest weight is 1 in size, and a mean command counts from 0."""
    assert policy.tree is not None
    interface, weights = policy.interface, policy.tree.weights.cpu().double()
    safe = {actuator.name: actuator.safe or 0.0 for actuator in interface.actuators}
    offsets = [0.0] * len(features_of(interface.sensors))
    offsets += [safe[one.of] if one.kind == "command" else 0.0 for one in interface.filters]
    thresholds = policy.tree.thresholds.cpu().double() + weights @ torch.tensor(offsets, dtype=torch.float64)
    names, conditions = [printable(name) for name in feature_names(interface)], []
    for row, threshold in zip(weights.tolist(), thresholds.tolist(), strict=True):
        size = max(map(abs, row)) or 1.0
        terms = [
            f"{'-' if w < 0 else '+'} {abs(w) / size:.4g}*{name}"
            for w, name in zip(row, names, strict=True)
            if w
        ]
        conditions.append(f"{' '.join(terms).removeprefix('+ ') or 0} >= {threshold / size:.4g}")
    return conditions


def _legend(policy: Policy) -> Iterator[str]:
    kinds = {f.kind for f in features_of(policy.interface.sensors)} | {
        f.kind for f in policy.interface.filters
    }
    meanings = {
        "sine": "sine(x) and cosine(x) are about a quarter of those of x, from the middle of its turn.",
        "change": "change(x, n) is x less its mean over about n steps before.",
        "command": "mean(u, n) is the mean of the command u over about the last n steps.",
    }
    return (meaning for kind, meaning in meanings.items() if kind in kinds)


def _listed(numbers: list[float] | list[int]) -> str:
    *first, last = (f"{number:.4g}" for number in numbers)
    return f"{', '.join(first)} and {last}" if first else last
