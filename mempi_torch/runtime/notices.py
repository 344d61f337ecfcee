"""Keeping a run's own warnings for its summary and its report, and MuJoCo's off the terminal."""

import sys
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


@contextmanager
def without_mujoco_warnings() -> Iterator[None]:
    """MuJoCo would print each one again for every copy of a model, and append it to a MUJOCO_LOG.TXT."""
    if (mujoco := sys.modules.get("mujoco")) is None:
        yield
        return
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(before)
