"""Running train.py as a user would, and measuring it."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def trained(folder: Path, *words: str, root: Path = ROOT) -> dict[str, Any]:
    """The run's summary, with its process's `wall_seconds`, `cpu_seconds` and `peak_bytes` (on Linux)."""
    command = [sys.executable, str(root / "train.py"), *words, f"hydra.run.dir='{folder}'"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"train.py {' '.join(words)} failed")
    costs = {"cpu_seconds": usage.ru_utime + usage.ru_stime, "peak_bytes": usage.ru_maxrss * 1024}
    costs["wall_seconds"] = time.perf_counter() - began
    return json.loads((folder / "summary.json").read_text()) | costs
