"""The named entries under `env.sensors`, `env.state` and `env.actuators`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mempi_torch.runtime.errors import require

Entries = Mapping[str, Mapping[str, Any] | None]


def checked_entries(entries: Entries, where: str, keys: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each entry's settings, less those that are null."""
    require(
        isinstance(entries, Mapping) and len(entries) > 0,
        f"{where} must map names to settings, such as {{speed: {{bins: 5}}}}",
    )
    checked = {}
    for name, entry in entries.items():
        require(isinstance(entry, Mapping | None), f"{where}.{name} must be settings, such as {{bins: 5}}")
        checked[name] = {key: value for key, value in (entry or {}).items() if value is not None}
        for key in checked[name]:
            require(key in keys, f"unknown key {where}.{name}.{key}; there are: {', '.join(keys)}")
    return checked
