"""The named entries under `env.sensors`, `env.state` and `env.actuators`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mempi_torch.policy.declarations.config_entries import entry_settings
from mempi_torch.runtime.errors import require

Entries = Mapping[str, Mapping[str, Any] | None]


def checked_entries(entries: Entries, where: str, keys: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each entry's settings, less those that are null."""
    require(
        isinstance(entries, Mapping) and len(entries) > 0,
        f"{where} must map names to settings, such as {{speed: {{bins: 5}}}}",
    )
    return {name: entry_settings(entry, f"{where}.{name}", keys) for name, entry in entries.items()}
