"""The controller as one C99 header, with straight-line code for its own sensors and memory."""

import zlib
from collections.abc import Iterable

from mempi_torch.export.c_grid import GridParts
from mempi_torch.export.c_tree import TreeParts
from mempi_torch.export.templates import fill_template
from mempi_torch.policy.table import Policy


def c_header(policy: Policy, name: str) -> list[bytes]:
    header = GridParts(policy, name) if policy.tree is None else TreeParts(policy, name)
    parts = {
        "constants": "\n".join(header.constants()).strip(),
        "state": _indented(header.state()),
        "arrays": "\n\n".join(header.arrays()),
        "observe": _indented(header.observe()),
        "stop": _indented(header.stop()),
        "step": _indented(header.step()),
    }
    checksum = zlib.crc32("".join([name, *parts.values()]).encode())
    text = fill_template(
        __package__,
        "policy.h",
        policy.tree is not None,
        name=name,
        NAME=header.upper,
        guard=f"{header.upper}_H_{checksum:08X}",
        index_type=header.index_type,
        table_bytes=header.table_bytes,
        **header.fields,
        **parts,
    )
    return [text.encode()]


def _indented(lines: Iterable[str]) -> str:
    return "\n".join(f"    {line}".rstrip() for line in lines)
