"""The states, actions or observations of a .pomdp file, and the words that refer to them."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

ANY = -1


def is_whole_number(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) <= 100


class Axis:
    """kind: `state`, `action` or `observation`. names: empty where the file gives only a count."""

    def __init__(self, kind: str, count: int, names: Sequence[str] = ()) -> None:
        self.kind, self.count, self.names = kind, count, tuple(names)
        self._known = {name: index for index, name in enumerate(names)} | {"*": ANY}
        # After `states: 1 2 3`, the word 1 is the first state. A file that also says 0 means otherwise.
        self._takes_numbers = not any(
            is_whole_number(name) and index != int(name) < count for index, name in enumerate(names)
        )

    def find(self, word: str) -> int | None:
        """The index for a name, a number from 0, or a name in another letter case; `ANY` for `*`."""
        if (index := self._known.get(word)) is not None:
            return index
        if self._takes_numbers and is_whole_number(word) and int(word) < self.count:
            index = int(word)
        elif (index := self._caseless.get(word.casefold())) is None:
            return None
        self._known[word] = index
        return index

    @cached_property
    def _caseless(self) -> dict[str, int]:
        folded = [name.casefold() for name in self.names]
        uses = Counter(folded)
        return {name: index for index, name in enumerate(folded) if uses[name] == 1}

    def name(self, index: int) -> str:
        return self.names[index] if self.names else str(index)

    def advice(self) -> str:
        numbers = f"a number from 0 to {self.count - 1}"
        if not self.names:
            return f"use {numbers}"
        return f"use a name from the {self.kind}s line" + (f" or {numbers}" if self._takes_numbers else "")
