"""Building a robot file's simulator with the readings, commands and state of a stored run."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

ROBOT_FILE = "robot file"  # the key of its checksum, in a checkpoint and in a policy's record of its source
# Not an argument, since the constructor of a user's subclass need not pass one on.
IS_LEGACY = ContextVar("is_legacy", default=False)


@contextmanager
def as_recorded(record: object) -> Iterator[None]:
    """record: what a checkpoint or a policy says of its source. None for a new run.

    One without a checksum was made when limits were MuJoCo's own, a clock was a reading, keyframes were not
    used, and an actuator was known by its `gainprm`. Within this, a robot file is then declared in that way.
    """
    token = IS_LEGACY.set(isinstance(record, dict) and ROBOT_FILE not in record)
    try:
        yield
    finally:
        IS_LEGACY.reset(token)
