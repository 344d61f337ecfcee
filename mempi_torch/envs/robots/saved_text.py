"""The text of a robot file, in whatever encoding and with whatever decimal mark it was saved."""

import codecs
import re
from contextlib import suppress

from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import listed
from mempi_torch.runtime.errors import MempiError

_COMMENT = r"(?s)<!--.*?-->|<\?xml.*?\?>"
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBERS = re.compile(rf"""([\w:]+)\s*=\s*(["'])\s*({_NUMBER}(?:\s+{_NUMBER})*)\s*\2""")
_NAMING = ("name", "link", "joint", "model", "reference", "version")


def decoded(data: bytes, notes: Notes, legacy: bool) -> str:
    """The text without its comments, whose lines are kept."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:  # UTF-8 comes first: no other text passes for it, and editors leave an old declaration in place
        encodings = ["utf-8-sig", *([declared[1].decode()] if declared and not legacy else [])]
    for encoding in encodings:
        with suppress(UnicodeError, LookupError):
            if "<" in (text := data.decode(encoding)):
                return _without_comments(text)
    text = _without_comments(data.decode("latin-1" if legacy else "cp1252", errors="replace"))
    if names := [name for name in re.findall(r'name\s*=\s*"([^"]*)"', text) if not name.isascii()]:
        notes.doubts.append(
            "the file is not UTF-8 and does not declare its true encoding, so it is read as windows-1252; "
            f"if these names are wrong, save it as UTF-8: {listed(dict.fromkeys(names))}"
        )
    return text


def with_decimal_points(text: str, notes: Notes) -> str:
    """An exporter writes 0,5 where the computer's language does."""
    values = [found for found in _NUMBERS.finditer(text) if found[1] not in _NAMING]
    if not (commas := [found for found in values if "," in found[3]]):
        return text
    has_points = any("." in found[3] for found in values)
    for found in commas:
        # Among decimal points, 1,500 may be a thousand and a half, and -1,1 may be two numbers.
        if has_points and re.fullmatch(r"[-+]?[1-9]\d*,\d+", found[3]):
            line = text.count("\n", 0, found.start()) + 1
            raise MempiError(
                f"line {line}: write {found[0]} with a decimal point, or a space between numbers"
            )
    notes.assumptions.append(f"commas in numbers are decimal commas, as in {' '.join(commas[0][0].split())}")
    return _NUMBERS.sub(lambda found: found[0] if found[1] in _NAMING else found[0].replace(",", "."), text)


def _without_comments(text: str) -> str:
    return re.sub(_COMMENT, lambda found: "\n" * found[0].count("\n"), text)
