"""A .pomdp file as a list of words, each of which can be traced to its line."""

import re
import sys
from math import isfinite
from pathlib import Path

from mempi_torch.models.rows import TOLERANCE
from mempi_torch.runtime.errors import MempiError
from mempi_torch.runtime.text import UNDECODED, quoted

END = ""
# Byte-order marks end up inside files that were joined, and DOS editors close a file with Ctrl-Z.
_BLANKED = re.compile("#.*|[\ufeff\x1a]")


def as_number(word: str) -> float | None:
    """None where `word` is not a number. NaN and infinity count, so that they can be refused by name."""
    try:
        return None if "_" in word else float(word)
    except ValueError:
        return None


class Tokens:
    """words: the file without comments, a colon being a word of its own, and then `END` three times."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self._text = _BLANKED.sub(" ", text).replace(":", " : ").replace("\u2212", "-")
        if not self._text.isascii() and (found := UNDECODED.search(self._text)):
            line = self._text.count("\n", 0, found.start()) + 1
            raise MempiError(
                f"{path}:{line}: byte 0x{ord(found[0]) & 0xFF:02X} is not UTF-8, and the file does not say "
                "which code page it uses; save it as UTF-8"
            )
        self.words = self._text.split()
        self.count = len(self.words)
        self.words += [END] * 3

    def where(self, position: int) -> str:
        """`path:line` of a word. Only messages need lines, so they are counted here and not kept."""
        remaining = min(position, self.count - 1)
        for number, line in enumerate(self._text.split("\n"), 1):
            remaining -= len(line.split())
            if remaining < 0:
                return f"{self.path}:{number}"
        raise AssertionError("every word is on a line")

    def ends_abruptly(self) -> bool:
        """Whether nothing follows the last word, not even a line end, so that digits may be missing."""
        return not self._text[-1:].isspace()

    def error(self, position: int, message: str) -> MempiError:
        return MempiError(f"{self.where(position)}: {message}")

    def starts_statement(self, position: int) -> bool:
        """Keywords are known by the colon after them, so a state may be called `R` or `start`."""
        word, following = self.words[position : position + 2]
        if word == END or following == ":":
            return True
        subset = word.lower() == "start" and following.lower() in ("include", "exclude")
        return subset and self.words[position + 2] == ":"

    def until_statement(self, position: int) -> list[str]:
        end = position
        while not self.starts_statement(end):
            end += 1
        return self.words[position:end]

    def numbers(self, position: int, count: int, probabilities: bool) -> list[float]:
        """`count` finite numbers."""
        low, high = (0.0, 1 + TOLERANCE) if probabilities else (-sys.float_info.max, sys.float_info.max)
        numbers: list[float] = []
        for at in range(position, position + count):
            number = as_number(self.words[at])
            if number is None or not low <= number <= high:
                raise self._not_a_number(at, len(numbers), count)
            numbers.append(number)
        return numbers

    def _not_a_number(self, position: int, found: int, count: int) -> MempiError:
        word = self.words[position]
        wanted = "a number" if count == 1 else f"{count:,} numbers, but has {found:,}"
        if word == END:
            return self.error(position, f"the file is cut short: its last entry needs {wanted}")
        if self.starts_statement(position):
            return self.error(position - 1, f"this entry needs {wanted}; complete it")
        number = as_number(word)
        if number is None:
            fix = (
                "use a decimal point, and spaces between numbers"
                if "," in word or ";" in word
                else "correct it"
            )
            return self.error(position, f"{quoted(word)} is not a number; {fix}")
        if not isfinite(number):
            return self.error(position, f"{quoted(word)} is NaN or infinite, but every number must be finite")
        fault = "negative" if number < 0 else "above 1"
        return self.error(position, f"the probability {quoted(word)} is {fault}, but it must be from 0 to 1")
