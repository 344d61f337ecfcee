"""Numbers inside an environment, named by a path such as `g`, `model.opt.gravity[2]` or `info.state[0]`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mempi_torch.runtime.errors import MempiError, require

_KEY = re.compile(r"""\.([^\W\d][\w/-]*)|\[(\d+)\]|\["([^"]*)"\]|\['([^']*)'\]""")


@dataclass(frozen=True)
class Attribute:
    """One number of an unwrapped environment, or of the `info` that it returns."""

    path: str
    keys: tuple[int | str, ...]
    in_info: bool = False

    @classmethod
    def parsed(cls, path: str) -> "Attribute":
        require(
            isinstance(path, str) and _KEY.sub("", f".{path}") == "",
            f"{path!r} is not an attribute path, such as g, state[0] or model.opt.gravity[2]",
        )
        keys = (int(k[2]) if k[2] else k[1] or k[3] or k[4] or "" for k in _KEY.finditer(f".{path}"))
        return cls(path, tuple(keys))

    @classmethod
    def inside(cls, path: str, env: Any, info: Mapping[str, Any] | None = None) -> "Attribute":
        """The number at `path`, which must exist. info: from a reset, where a path may lead into it."""
        attribute = cls.parsed(path)
        if attribute.keys[0] == "info" and info is not None:
            returned = replace(attribute, in_info=True)
            if returned.exists(env, info):
                return returned
            require(
                attribute.exists(env),
                f"the info that reset returns has no number at {path!r}; it has: "
                f"{', '.join(map(str, info)) or 'nothing'}. Both reset and step must return it, "
                "and an array needs an index",
            )
        if not attribute.exists(env):
            names = (name for name in dir(env) if not name.startswith("_"))
            known = [
                name
                for name in names
                if type(vars(env).get(name, getattr(type(env), name, None))) in (int, float)
            ]
            raise MempiError(
                f"{type(env).__name__} has no number at {path!r}; it has: {', '.join(known) or 'none'}"
            )
        return attribute

    def get(self, env: Any, info: Any = None) -> float:
        try:
            found = _follow(info, self.keys[1:]) if self.in_info else _follow(env, self.keys)
        except (AttributeError, LookupError, TypeError):
            found = None
        if isinstance(found, np.ndarray) and found.size == 1:
            found = found.item()
        if not isinstance(found, Real | np.bool_):
            raise MempiError(f"{type(env).__name__} must have a number at {self.path!r} after every step")
        return float(found)

    def exists(self, env: Any, info: Any = None) -> bool:
        try:
            self.get(env, info)
        except MempiError:
            return False
        return True

    def set(self, env: Any, value: float) -> None:
        owner, key = _follow(env, self.keys[:-1]), self.keys[-1]
        if _is_item(owner, key):
            owner[key] = value
        else:
            # A count, such as MuJoCo's frame_skip, must stay an int.
            whole = type(getattr(owner, str(key), None)) is int and float(value).is_integer()
            setattr(owner, str(key), int(value) if whole else value)


def _is_item(owner: Any, key: int | str) -> bool:
    return isinstance(key, int) or (isinstance(owner, Mapping) and key in owner)


def _follow(owner: Any, keys: tuple[int | str, ...]) -> Any:
    for key in keys:
        owner = owner[key] if _is_item(owner, key) else getattr(owner, str(key))
    return owner
