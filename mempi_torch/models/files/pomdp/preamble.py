"""The statements of a .pomdp file other than its entries: its axes, its start, and its discount."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.tokens import Tokens, as_number
from mempi_torch.runtime.text import quoted

KEYWORDS = ("discount", "values", "states", "actions", "observations", "start")
_REWARD_SIGNS = {"reward": 1.0, "rewards": 1.0, "cost": -1.0, "costs": -1.0}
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


class Preamble:
    """Collects the statements, in any order. positions: where each one's keyword is among the words."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self.positions: dict[str, int] = {}
        self.axes: dict[str, Axis] = {}
        self.discount = 1.0
        self.reward_sign = 1.0

    def read(self, position: int) -> int:
        """Read the statement at `position`, and return the position after it."""
        tokens = self._tokens
        keyword = tokens.words[position].lower()
        if keyword in self.positions:
            raise tokens.error(position, f"{keyword} is given a second time; keep one")
        self.positions[keyword] = position
        first = tokens.words.index(":", position) + 1
        words = tokens.until_statement(first)
        if not words:
            cause = "the file is cut short" if first >= tokens.count else "give its value"
            raise tokens.error(position, f"nothing follows '{keyword}:'; {cause}")
        if keyword == "discount":
            (self.discount,) = tokens.numbers(first, 1, probabilities=False)
            if not 0 <= self.discount <= 1:
                raise tokens.error(first, f"the discount is {self.discount:g}, but it must be from 0 to 1")
            return first + 1
        if keyword == "values":
            if words[0].lower() not in _REWARD_SIGNS:
                raise tokens.error(first, f"values must be reward or cost, not {quoted(words[0])}")
            self.reward_sign = _REWARD_SIGNS[words[0].lower()]
            return first + 1
        if keyword != "start":
            self.axes[keyword] = self._axis(keyword, words, first)
        return first + len(words)

    def _axis(self, keyword: str, words: list[str], first: int) -> Axis:
        tokens = self._tokens
        counted = len(words) == 1 and as_number(words[0].replace(",", "").rstrip(";")) is not None
        if counted and not (is_whole_number(words[0]) and int(words[0]) > 0):
            raise tokens.error(
                first, f"the number of {keyword} must be 1 or more, in plain digits, not {quoted(words[0])}"
            )
        count = int(words[0]) if counted else len(words)
        if count > limits.MAX_COUNT[keyword]:
            limits.require_within(count, limits.MAX_COUNT[keyword], keyword, tokens.where(first))
        for name, uses in Counter(words).items():
            if name.endswith((",", ";")):
                raise tokens.error(
                    first + words.index(name), f"{keyword}: {quoted(name)}: separate names by spaces only"
                )
            if uses > 1 or name in ("*", ":"):
                fault = "is listed twice" if uses > 1 else "cannot be a name"
                raise tokens.error(first + words.index(name), f"{keyword}: {quoted(name)} {fault}; rename it")
        return Axis(keyword.removesuffix("s"), count, () if counted else words)

    def start(self) -> np.ndarray:
        """μ₀ as [S], not yet checked to sum to 1. It is read last, since `states` may come after it."""
        tokens, states = self._tokens, self.axes["states"]
        uniform = np.full(states.count, 1 / states.count)
        if "start" not in self.positions:
            return uniform
        form = tokens.words[self.positions["start"] + 1].lower()
        first = self.positions["start"] + (2 if form == ":" else 3)
        words = tokens.until_statement(first)
        if form == ":" and len(words) == 1 and words[0].lower() == "uniform" and words[0] not in states.names:
            return uniform
        if form == ":" and _is_vector(words, states):
            numbers = tokens.numbers(first, len(words), probabilities=True)
            if len(numbers) != states.count:
                raise tokens.error(
                    first,
                    f"start has {len(numbers):,} probabilities for {states.count:,} states; "
                    "give one for each, or list states after 'start include:'",
                )
            return np.array(numbers)
        listed = np.zeros(states.count, bool)
        for word in dict.fromkeys(words):
            if (index := states.find(word)) is None:
                raise tokens.error(
                    first + words.index(word), f"start: there is no state {quoted(word)}; {states.advice()}"
                )
            listed[slice(None) if index == ANY else index] = True
        chosen = ~listed if form == "exclude" else listed
        if not chosen.any():
            raise tokens.error(first, "start excludes every state; leave at least one")
        return chosen / chosen.sum()


def _is_vector(words: list[str], states: Axis) -> bool:
    """Whether the words after `start:` are probabilities, and not states."""
    if any(as_number(word.replace(",", ".")) is None for word in words):
        return False
    if any(states.find(word) is None for word in words):
        return len(words) > 1 or states.count == 1 or not is_whole_number(words[0])
    # Zeros and ones are a vector even when there are too few: reading them as states would hide the mistake.
    return len(words) > 1 and (len(words) == states.count or set(words) <= {"0", "1"})
