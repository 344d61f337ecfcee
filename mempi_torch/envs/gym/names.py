"""The names of a space's numbers, and which number each entry of a config means."""

import re
import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from mempi_torch.envs.gym.spaces import Element
from mempi_torch.policy.declarations.config_entries import entry_settings
from mempi_torch.runtime.errors import require

Entries = Mapping[str, Mapping[str, Any] | None]  # as under env.sensors, env.state and env.actuators


class Names:
    """Numbers in a Dict are named for their keys, such as `arm_angle_1`. Others are numbered.

    by_key: False numbers those of a Dict too, and gives its keys no meaning.
    """

    def __init__(self, stem: str, elements: Sequence[Element], by_key: bool = True) -> None:
        self._stem = stem
        self._paths = [element.path if by_key else () for element in elements]
        self.keyed = any(isinstance(key, str) for path in self._paths for key in path)
        self.all = [stem] if len(elements) == 1 else [f"{stem}_{k}" for k in range(len(elements))]
        if self.keyed:
            paths = [path if isinstance(path[0], str) else (stem, *path) for path in self._paths]
            keyed = ["_".join(map(str, path)) for path in paths]
            self.all = keyed if len(set(keyed)) == len(keyed) and all(keyed) else self.all

    def under(self, name: str) -> list[int]:
        """The numbers at or below a key. Outer keys may be left out, and `a.b[1]` is `a_b_1`."""
        if name in self.all:
            return [self.all.index(name)]
        wanted = _words(name)
        for start in range(max(map(len, self._paths))):
            found = [
                k
                for k, path in enumerate(self._paths)
                if start < len(path) and isinstance(path[start], str)
                if any(_words(*(*path, 0)[start:end]) == wanted for end in range(start + 1, len(path) + 2))
            ]
            if found and wanted:
                return found
        return []

    def one(self, name: str, where: str) -> int | None:
        found = self.under(name)
        require(
            len(found) <= 1,
            f"{where}: {name!r} is {len(found)} numbers; pick from: {', '.join(self.all[k] for k in found)}",
        )
        return found[0] if found else None

    def placed(self, positions: dict[str, int], where: str) -> dict[str, int]:
        """The number that each entry means: the one that it is named for, or else the one at its position."""
        if not self.keyed:
            return positions
        named = {name: self.one(str(name), f"{where}.{name}") for name in positions}
        for name, position in positions.items():
            if named[name] is not None or len(self.all) == 1 or position >= len(self.all):
                continue
            text = str(name).lower()
            alike = [k for k in self.all if k.lower().startswith(text) or text.startswith(k.lower())]
            alike = alike or get_close_matches(text, self.all)
            problem = f"{where}.{name} is no key of the {self._stem}, whose order is: {', '.join(self.all)}"
            require(
                position not in named.values() and (not alike or self.all[position] in alike),
                f"{problem}; name it for its key",
            )
            warnings.warn(f"{problem}; by its position it is {self.all[position]}", stacklevel=2)
        return {name: positions[name] if found is None else found for name, found in named.items()}


def _words(*keys: object) -> list[str]:
    return re.findall(r"[^\W_]+", " ".join(map(str, keys)).lower())


def checked_entries(entries: Entries, where: str, keys: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each entry's settings, less those that are null."""
    require(
        isinstance(entries, Mapping) and len(entries) > 0,
        f"{where} must map names to settings, such as {{speed: {{bins: 5}}}}",
    )
    return {name: entry_settings(entry, f"{where}.{name}", keys) for name, entry in entries.items()}
