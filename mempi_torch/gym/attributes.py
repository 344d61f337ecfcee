"""Numbers inside an environment, named by a path such as `g`, `state[0]` or `model.opt.gravity[2]`."""

import re
from numbers import Real
from typing import Any

import numpy as np

from mempi_torch.errors import MempiError, require

_PATH = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*|\[\d+\])*")


class Attribute:
    """One number of an unwrapped environment."""

    def __init__(self, path: str) -> None:
        require(
            isinstance(path, str) and _PATH.fullmatch(path) is not None,
            f"{path!r} is not an attribute path, such as g, state[0] or model.opt.gravity[2]",
        )
        self.path = path
        self._keys = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", path)]

    def get(self, env: Any) -> Any:
        return _follow(env, self._keys)

    def set(self, env: Any, value: float) -> None:
        owner, key = _follow(env, self._keys[:-1]), self._keys[-1]
        if isinstance(key, int):
            owner[key] = value
        else:
            # A count, such as MuJoCo's frame_skip, must stay an int.
            whole = type(getattr(owner, key)) is int and float(value).is_integer()
            setattr(owner, key, int(value) if whole else value)

    def require_in(self, env: Any) -> None:
        try:
            found = self.get(env)
        except (AttributeError, LookupError, TypeError):
            found = None
        if not isinstance(found, Real | np.bool_):
            names = (name for name in dir(env) if not name.startswith("_"))
            known = [
                name
                for name in names
                if type(vars(env).get(name, getattr(type(env), name, None))) in (int, float)
            ]
            raise MempiError(
                f"{type(env).__name__} has no number at {self.path!r}; it has: {', '.join(known) or 'none'}"
            )


def _follow(owner: Any, keys: list[int | str]) -> Any:
    for key in keys:
        owner = owner[key] if isinstance(key, int) else getattr(owner, key)
    return owner
