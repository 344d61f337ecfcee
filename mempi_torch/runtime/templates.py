"""The text templates that ship inside the package."""

import re
from importlib.resources import files
from string import Template


def read_template(package: str, name: str) -> str:
    return files(package).joinpath(f"{name}.template").read_text(encoding="utf-8")


def fill_template(
    package: str, name: str, learned: bool = False, numbers: str = "float", /, **fields: object
) -> str:
    """Replace each `$field` in one pass, so that nothing inside a field is itself replaced.

    A line `@grid` or `@tree` starts text that only that kind of table gets, `@float` or `@integer` text for
    those `numbers`, and `@both` ends it.
    """
    pieces = ["both", *re.split(r"(?m)^@(grid|tree|float|integer|both)\n", read_template(package, name))]
    wanted = ("both", numbers, "tree" if learned else "grid")
    kept = (text for kind, text in zip(pieces[::2], pieces[1::2], strict=True) if kind in wanted)
    return Template("".join(kept)).substitute(fields)
