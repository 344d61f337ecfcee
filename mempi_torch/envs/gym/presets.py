"""The shipped config for an environment's id, whose bins serve it better than a pilot's."""

from typing import Any

import yaml

from mempi_torch.runtime.config_folder import CONFIG_FOLDER


def preset_for(id: str) -> dict[str, Any]:
    """That config's `name`, `sensors`, `state` and `actuators`. Empty if there is none."""
    for path in sorted(CONFIG_FOLDER.glob("env/*.yaml")):
        text = path.read_text(encoding="utf-8")
        env = yaml.safe_load(text).get("env", {}) if f"id: {id}" in text else {}
        if env.get("id") == id:
            return {"name": path.stem} | {key: env.get(key) for key in ("sensors", "state", "actuators")}
    return {}
