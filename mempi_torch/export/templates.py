"""The text templates that ship inside the package."""

from importlib.resources import files
from string import Template


def read_template(package: str, name: str) -> str:
    return files(package).joinpath(f"{name}.template").read_text(encoding="utf-8")


def fill_template(package: str, name: str, /, **fields: object) -> str:
    """Replace each `$field` in one pass, so that nothing inside a field is itself replaced."""
    return Template(read_template(package, name)).substitute(fields)
