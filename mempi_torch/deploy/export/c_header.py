"""The controller as one C99 header, with straight-line code for its own sensors and memory."""

import zlib
from collections.abc import Iterable

from mempi_torch.deploy.export.c_grid import GridParts
from mempi_torch.deploy.export.c_integer_tree import IntegerTreeParts
from mempi_torch.deploy.export.c_numbers import Floats, Integers
from mempi_torch.deploy.export.c_parts import Parts
from mempi_torch.deploy.export.c_tree import FloatTreeParts
from mempi_torch.deploy.export.rounding import Rounded
from mempi_torch.policy.table import Policy
from mempi_torch.runtime.templates import fill_template


def c_parts(source: Policy | Rounded, name: str) -> Parts:
    numbers = Integers(source, name) if isinstance(source, Rounded) else Floats(source, name)
    if numbers.policy.tree is None:
        return GridParts(numbers)
    return IntegerTreeParts(numbers) if isinstance(numbers, Integers) else FloatTreeParts(numbers)


def table_bytes(policy: Policy) -> int:
    """Of all the constant arrays in the header. Its code comes on top, and depends on the compiler."""
    return sum(array.values.nbytes for array in c_parts(policy, "policy").arrays())


def c_header(source: Policy | Rounded, name: str) -> list[bytes]:
    header = c_parts(source, name)
    numbers, arrays, sections = header.numbers, list(header.arrays()), header.sections
    is_learned = header.policy.tree is not None
    fields = {"name": name, "NAME": header.upper, "number": numbers.c_type, **header.fields}
    parts = {
        "constants": "\n".join(header.constants()).strip(),
        "state": _indented(header.state()),
        "arrays": "\n\n".join(array.definition(name) for array in arrays),
        "arithmetic": fill_template(
            __package__, f"{numbers.kind}.h", is_learned, *sections, **fields
        ).strip(),
        "observe": _indented(header.observe()),
        "outside": _indented(header.outside()),
        "drives": _indented(header.drives()),
        "applied": _indented(header.applied()),
        "stop": _indented(header.stop()),
        "step": _indented(header.step()),
    }
    checksum = zlib.crc32("".join([name, *parts.values()]).encode())
    text = fill_template(
        __package__,
        "policy.h",
        is_learned,
        *sections,
        numbers.kind,
        guard=f"{header.upper}_H_{checksum:08X}",
        index_type=header.index_type,
        table_bytes=max(array.values.nbytes for array in arrays),
        **fields,
        **parts,
    )
    return [text.encode()]


def _indented(lines: Iterable[str]) -> str:
    return "\n".join(f"    {line}".rstrip() for line in lines)
