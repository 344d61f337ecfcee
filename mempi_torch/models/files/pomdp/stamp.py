"""The comments that mark a .pomdp file as written by `save_model`, and hold what the grammar cannot."""

import json
import re
from pathlib import Path

from mempi_torch.models.files.limits import DEFAULT_HORIZON, FORMAT_VERSION, MAX_COUNT, require_known_version
from mempi_torch.runtime.errors import MempiError, require

_FIRST = "# mempi-torch model: "
LAST_LINE = "# end of model"
_SPACE = r"[^\S\n]+"  # editors and web pages turn a space into a tab or a no-break space
_FIRST_PATTERN = re.compile(_FIRST.replace(" ", _SPACE) + "(.*)", re.IGNORECASE)
_LAST_PATTERN = re.compile(LAST_LINE.replace(" ", _SPACE), re.IGNORECASE)


def first_line(horizon: int, names: dict[str, list[str]]) -> str:
    """names: those lists, of `states`, `actions` and `observations`, that are not all legal tokens."""
    return _FIRST + json.dumps({"format_version": FORMAT_VERSION, "horizon": horizon, **names})


def read_stamp(text: str, path: Path) -> tuple[int, dict[str, list[str]]]:
    """The horizon and the names of `first_line`, or their defaults where the file has no such line."""
    found = _FIRST_PATTERN.search(text)
    if found is None:
        return DEFAULT_HORIZON, {}
    line = text.count("\n", 0, found.start()) + 1
    damaged = (
        f"{path}:{line}: the mempi-torch comment is damaged or cut short; restore it, or delete the line"
    )
    try:
        fields = json.loads(re.sub(r"\s", " ", found[1]))
        version, horizon = fields["format_version"], fields.get("horizon")
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise MempiError(damaged) from error
    require_known_version(version, path)
    require(horizon is None or (type(horizon) is int and horizon >= 1), damaged)
    names = {kind: fields[kind] for kind in MAX_COUNT if kind in fields}
    for given in names.values():
        require(isinstance(given, list) and all(isinstance(name, str) for name in given), damaged)
        require(len(set(given)) == len(given), damaged)
    last = text.count("\n") + 1
    require(
        _LAST_PATTERN.search(text, found.end()) is not None,
        f"{path}:{last}: the file is cut short: its closing line {LAST_LINE!r} is missing; save it again",
    )
    return horizon or DEFAULT_HORIZON, names
