"""The grammar of Cassandra's .pomdp format: words in, a preamble and three tables of entries out."""

from array import array

import numpy as np

from mempi_torch.models.files import limits
from mempi_torch.models.files.pomdp.entries import EntryList, EntryTable
from mempi_torch.models.files.pomdp.preamble import KEYWORDS, Preamble, is_whole_number
from mempi_torch.models.files.pomdp.tokens import END, Tokens, as_number
from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.text import quoted

_SHORTHANDS = ("uniform", "identity", "reset")


class Parser:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._preamble = Preamble(tokens)
        self._lists: dict[str, EntryList] = {}
        self._shared_offsets: dict[tuple[str, str], int] = {}

    def parse(self) -> tuple[Preamble, np.ndarray, dict[str, EntryTable]]:
        """The preamble, μ₀, and the entries by letter. An MDP has no O, and its R no observation axis."""
        tokens, words = self._tokens, self._tokens.words
        position = 0
        while (keyword := words[position].lower()) != END:
            if keyword in ("t", "o", "r") and words[position + 1] == ":":
                position = self._entry(keyword.upper(), position)
            elif keyword in KEYWORDS and tokens.starts_statement(position):
                if self._lists and keyword in limits.MAX_COUNT:
                    raise tokens.error(position, f"move {keyword} above the first T, O or R entry")
                position = self._preamble.read(position)
            else:
                raise self._unexpected(position)
        if not self._lists:
            raise tokens.error(position, "the file has no T, O or R entries; it is empty or cut short")
        start = self._preamble.start()
        if (offset := self._shared_offsets.get(("T", "reset"))) is not None:
            self._lists["T"].numbers[offset : offset + len(start)] = array("d", start / (start.sum() or 1))
        tables = {letter: EntryTable(written, tokens) for letter, written in self._lists.items()}
        return self._preamble, start, tables

    def _begin_entries(self, position: int) -> None:
        axes = self._preamble.axes
        for keyword in ("states", "actions"):
            if keyword not in axes:
                raise self._tokens.error(position, f"declare '{keyword}:' above the first T, O or R entry")
        state, action, observation = axes["states"], axes["actions"], axes.get("observations")
        where = self._tokens.where(self._preamble.positions["states"])
        width = (observation or state).count
        limits.require_sizes(state.count, action.count, width, where)
        limits.require_within(
            action.count * state.count * width, limits.MAX_DENSE_CELLS, "observation probabilities", where
        )
        self._lists["T"] = EntryList("T", (action, state, state))
        if observation is None:
            self._lists["R"] = EntryList("R", (action, state, state))
        else:
            self._lists["O"] = EntryList("O", (action, state, observation))
            self._lists["R"] = EntryList("R", (action, state, state, observation))

    def _entry(self, letter: str, position: int) -> int:
        """Read the entry at `position`, and return the position after it."""
        tokens, words = self._tokens, self._tokens.words
        if not self._lists:
            self._begin_entries(position)
        if (entries := self._lists.get(letter)) is None:
            raise tokens.error(position, "an O entry needs 'observations:' above the first entry; add it")
        indices, position = self._indices(entries, position + 1)
        free = len(entries.axes) - len(indices)
        if free > 2:
            raise tokens.error(position - 1, "an R entry needs an action and a state, as in 'R: a : s'")
        if free and words[position].lower() in _SHORTHANDS:
            self._shorthand(entries, indices, position)
            return position + 1
        width = entries.axes[-1].count
        count = (1, width, entries.axes[-2].count * width)[free]
        offset = entries.store(tokens.numbers(position, count, probabilities=letter != "R"))
        entries.add(indices, offset, width if free == 2 else 0, 1 if free else 0, position)
        return position + count

    def _indices(self, entries: EntryList, position: int) -> tuple[list[int], int]:
        """The indices from the colon at `position` on, and the position of the values after them."""
        words = self._tokens.words
        indices: list[int] = []
        for axis in entries.axes:
            if words[position] != ":":
                return indices, position
            word = words[position + 1]
            if (index := axis.find(word)) is None:
                if indices and _is_value(word):
                    break
                if word == END:
                    raise self._tokens.error(position, "the file is cut short in the middle of an entry")
                raise self._tokens.error(
                    position + 1, f"{entries.letter}: there is no {axis.kind} {quoted(word)}; {axis.advice()}"
                )
            indices.append(index)
            position += 2
        if words[position] != ":":
            return indices, position
        # Some programs give an MDP's rewards a wildcard observation, or put a colon before the values.
        if entries.letter == "R" and "O" not in self._lists and words[position + 1] == "*":
            position += 2
        return indices, position + (words[position] == ":")

    def _shorthand(self, entries: EntryList, indices: list[int], position: int) -> None:
        """Each shorthand's numbers are stored once, however often the file uses it."""
        word = self._tokens.words[position].lower()
        height, width = entries.axes[-2].count, entries.axes[-1].count
        allowed = {
            "uniform": entries.letter != "R",
            "identity": entries.letter != "R" and len(indices) == 1 and height == width,
            "reset": entries.letter == "T",
        }
        if not allowed[word]:
            raise self._tokens.error(position, f"{word} has no meaning in this entry; give the numbers")
        key = (entries.letter, word)
        if key not in self._shared_offsets:
            if word == "uniform":
                self._shared_offsets[key] = entries.store([1 / width])
            elif word == "identity":
                zeros = [0.0] * (width - 1)
                self._shared_offsets[key] = entries.store([*zeros, 1.0, *zeros]) + len(zeros)
            else:
                self._shared_offsets[key] = entries.store([0.0] * width)  # filled once the start is known
        strides = {"uniform": (0, 0), "identity": (-1, 1), "reset": (0, 1)}[word]
        entries.add(indices, self._shared_offsets[key], *strides, position)

    def _unexpected(self, position: int) -> MempiError:
        word, following = self._tokens.words[position : position + 2]
        if following == ":":
            message = f"{quoted(word + ':')} is not part of the format; use {', '.join(KEYWORDS)}, T, O or R"
        elif position and as_number(word) is not None:
            message = (
                f"{quoted(word)} is one number too many for the entry before it; check that entry's size"
            )
        elif following == END:
            message = f"the file ends in {quoted(word)}; it is cut short, or this comment needs a '#'"
        else:
            message = f"expected a keyword and a colon, not {quoted(word)}; a title or comment needs a '#'"
        return self._tokens.error(position, message)


def _is_value(word: str) -> bool:
    """Whether a word that is no index starts the values. A whole number is an index out of range."""
    return word.lower() in _SHORTHANDS or (
        as_number(word) is not None and not is_whole_number(word.lstrip("-"))
    )
