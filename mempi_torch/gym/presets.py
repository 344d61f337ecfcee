"""The shipped config for an environment's id, whose bins serve it better than a pilot's."""

from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDERS = (_PACKAGE / "conf" / "env", _PACKAGE.parent / "conf" / "env")  # installed, and in a checkout


def preset_for(id: str) -> dict[str, Any]:
    """That config's `name`, `sensors`, `state` and `actuators`. Empty if there is none."""
    folder = next(folder for folder in _FOLDERS if folder.is_dir())
    for path in sorted(folder.glob("*.yaml")):
        text = path.read_text(encoding="utf-8")
        env = yaml.safe_load(text).get("env", {}) if f"id: {id}" in text else {}
        if env.get("id") == id:
            return {"name": path.stem} | {key: env.get(key) for key in ("sensors", "state", "actuators")}
    return {}
