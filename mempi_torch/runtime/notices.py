"""Keeping the warnings of a run, for its summary and its report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


@contextmanager
def noting_warnings(notes: list[str]) -> Iterator[None]:
    """Add this package's warnings to `notes`, whatever the filters say, and pass all on at the end."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        for one in {str(one.message): one for one in caught}.values():
            if one.category is UserWarning and one.filename.startswith(_PACKAGE):
                notes.append(str(one.message))
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
