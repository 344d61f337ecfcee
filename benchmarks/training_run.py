"""Running train.py as a user would, and measuring it."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def trained(folder: Path, *words: str) -> dict[str, Any]:
    """The run's summary, with `peak_bytes`, its process's largest resident size (on Linux)."""
    command = [sys.executable, str(ROOT / "train.py"), *words, f"hydra.run.dir='{folder}'"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"train.py {' '.join(words)} failed")
    return json.loads((folder / "summary.json").read_text()) | {"peak_bytes": usage.ru_maxrss * 1024}
