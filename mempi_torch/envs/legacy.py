"""Building an env with the readings, commands and state that a stored run was trained with."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Not an argument, since the constructor of a user's subclass need not pass one on.
IS_LEGACY = ContextVar("is_legacy", default=False)


@contextmanager
def legacy_reading(wanted: bool) -> Iterator[None]:
    """Within this, a robot file is declared as it was for configs before version 4."""
    token = IS_LEGACY.set(wanted)
    try:
        yield
    finally:
        IS_LEGACY.reset(token)
