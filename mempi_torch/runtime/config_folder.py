"""Where the shipped YAML files are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# Installed, conf/ lies inside the package. In a checkout it lies beside it.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
