"""The controller as one Python file that needs only the standard library: its tables, and its plan."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from mempi_torch.deploy.export.arithmetic import Table
from mempi_torch.deploy.export.plan import Plan
from mempi_torch.policy.captions import margins_comment
from mempi_torch.policy.table import Policy
from mempi_torch.policy.tree import Tree
from mempi_torch.runtime.templates import fill_template

# The 40 characters from "0" on need no escape in a bytes literal, so a table takes as many bytes in
# the file as in memory, and MicroPython can leave a frozen one in flash.
_BASE = 40
# MicroPython needs room for a second copy of the literal that it is reading, so blocks are small.
_SPLITS_IN_A_BLOCK, _NUMBERS_IN_A_BLOCK = 16, 1000
_COMMENT_OR_FLOAT = re.compile(r"#.*|\b(\d+\.\d+(?:e[-+]\d+)?|\d+e[-+]\d+)")


def python_module(policy: Policy, name: str) -> list[bytes]:
    plan, inputs, actuators = Plan(policy), policy.interface.inputs, policy.interface.actuators
    floats: dict[str, float] = {}
    outside = "".join(
        f"\n        # {note}\n        ({at}, {condition})," for at, note, condition in plan.limits
    )
    text = fill_template(
        __package__,
        "policy.py",
        policy.tree is not None,
        *["filters"] * bool(policy.interface.filters),
        name=name,
        margins=margins_comment(policy.training, ""),
        time_step=policy.time_step,
        readings=ascii(tuple((sensor.name, sensor.unit) for sensor in inputs)),
        commands=ascii(tuple((actuator.name, actuator.unit) for actuator in actuators)),
        safe_commands=ascii(tuple(actuator.safe_command for actuator in actuators)),
        reading_labels=ascii([dict(zip(s.labels, s.values or range(s.bins), strict=False)) for s in inputs]),
        command_labels=ascii([dict(zip(a.labels, a.values, strict=False)) for a in actuators]),
        filtered_commands=tuple(plan.filtered_commands.values()),
        tables="\n".join(map(_definition, plan.tables)),
        state="\n".join(f"        self.{f.name} = {f.zeros()}  # {f.comment}" for f in plan.state),
        functions=_with_named_floats(plan.program, floats),
        outside=_with_named_floats(outside, floats),
        floats=f"[{', '.join(floats)}] = {_float32(floats.values())}" if floats else "",
        base=_BASE,
        numbers_in_a_block=_NUMBERS_IN_A_BLOCK,
        **(dict(_tree_fields(policy, policy.tree)) if policy.tree else {}),
    )
    return [text.encode()]


def _with_named_floats(code: str, floats: dict[str, float]) -> str:
    """With a name such as _3_1415927 for each float, which is added to `floats`; see `_float32`."""

    def named(found: re.Match[str]) -> str:
        if found[1] in (None, "0.0", "1.0"):
            return found[0]
        name = "_" + str(np.float32(found[1])).replace(".", "_").replace("-", "_minus_").replace("+", "")
        floats[name] = float(found[1])
        return name

    return _COMMENT_OR_FLOAT.sub(named, code)


def _float32(numbers: Iterable[float]) -> str:
    patterns = np.array(list(numbers), np.float32).view(np.uint32).tolist()
    # One list, since MicroPython cannot make a call with more than 255 arguments.
    return f"_float32([{', '.join(f'0x{bits:08X}' for bits in patterns)}])"


def _definition(table: Table) -> str:
    comment, name, values = table
    if name == "table":
        text = _packed(values)
    elif values.dtype == np.float32:
        text = f"{_float32(values)}  # {', '.join(f'{number:g}' for number in values)}"
    else:
        text = repr(tuple(values.tolist()))
    return f"# {comment}\n_{name} = {text}"


def _packed(rows: np.ndarray) -> str:
    """A `_Packed` table, which the template describes."""
    entries = int(rows.max()) + 1
    digits = next(count for count in range(1, 64) if _BASE**count >= entries)
    packed = max(count for count in range(1, 6) if entries**count <= _BASE**digits)
    cells = np.pad(rows.ravel(), (0, -rows.size % packed))
    numbers = sum((cells[k::packed] * entries**k for k in range(1, packed)), cells[::packed])
    spelling = np.arange(entries**packed)[:, None] // _BASE ** np.arange(digits)[::-1] % _BASE
    text = (spelling + ord("0")).astype(np.uint8).take(numbers, axis=0).tobytes().decode()
    width = digits * _NUMBERS_IN_A_BLOCK
    blocks = "".join(f'    b"{text[k : k + width]}",\n' for k in range(0, len(text), width))
    return f"_Packed(columns={rows.shape[1]}, {entries=}, {digits=}, {packed=}, blocks=(\n{blocks}))"


def _tree_fields(policy: Policy, tree: Tree) -> Iterator[tuple[str, object]]:
    nodes = [*range(tree.splits), *(-1 - entry for entry in policy.table[0].tolist())]
    numbers = np.column_stack([tree.weights.cpu().numpy(), tree.thresholds.cpu().numpy()]).astype("<f4")
    splits = np.hstack([numbers.view("<i4"), np.array(nodes, "<i4")[tree.children.cpu().numpy()]])
    blocks = (splits[k : k + _SPLITS_IN_A_BLOCK] for k in range(0, len(splits), _SPLITS_IN_A_BLOCK))
    yield "split", f'"<{numbers.shape[1]}f2i", {4 * splits.shape[1]}, {_SPLITS_IN_A_BLOCK}'
    yield "blocks", "\n".join(f"    {block.tobytes()!r}," for block in blocks)
    yield "roots", tuple(nodes[root] for root in tree.roots.tolist())
