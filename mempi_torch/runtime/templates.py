"""The text templates that ship inside the package."""

import re
from importlib.resources import files
from string import Template

_SECTION = re.compile(r"(?m)^@(grid|tree|filters|float|integer|narrow|wide|both)\n")


def read_template(package: str, name: str) -> str:
    return files(package).joinpath(f"{name}.template").read_text(encoding="utf-8")


def fill_template(package: str, name: str, learned: bool = False, /, *sections: str, **fields: object) -> str:
    """Replace each `$field` in one pass, so that nothing inside a field is itself replaced.

    A line `@grid` or `@tree` starts text that only that kind of table gets, a line such as `@integer` text
    that is kept only if `sections` name it, and `@both` ends either.
    """
    pieces = ["both", *_SECTION.split(read_template(package, name))]
    wanted = ("both", "tree" if learned else "grid", *sections)
    kept = (text for kind, text in zip(pieces[::2], pieces[1::2], strict=True) if kind in wanted)
    return Template("".join(kept)).substitute(fields)
