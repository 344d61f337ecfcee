"""The version that `save_model` writes into both formats."""

from pathlib import Path

from mempi_torch.runtime.errors import require

FORMAT_VERSION = 1


def require_known_version(version: object, path: Path) -> None:
    require(
        version == FORMAT_VERSION,
        f"{path}: format_version is {version!r:.20}, but this release reads version {FORMAT_VERSION}; "
        "upgrade mempi-torch",
    )
