"""Does a sound run draw a warning, and what does its verdict cost? Every shipped config that needs no file.

    python -m benchmarks.trust.verdicts [--seeds 3] [CONFIG ...]

The cost is the time of the blind baselines and of the episodes past the horizon, as a share of the whole
command's, with its imports.
"""

import subprocess
import sys
import time
import warnings
from argparse import ArgumentParser
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from mempi_torch.cli.configuration import composed
from mempi_torch.learned_cells.teacher import teaching
from mempi_torch.runtime.config_folder import CONFIG_FOLDER
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.training import trainer
from mempi_torch.training.config import Config, typed
from mempi_torch.training.run import Run

TIMED = (
    (trainer, "open_loop"),
    (trainer, "endurance_of"),
    (teaching, "open_loop"),
)


def shipped() -> list[str]:
    """Each as the words that choose it. The envs with raw sensors choose `memory=filters` themselves."""
    configs = []
    for path in sorted(CONFIG_FOLDER.glob("*/*.yaml")):
        group, name = path.parent.name, path.stem
        if name not in ("none", "filters", "auto") and "???" not in path.read_text():
            env = {"algo": "env=random horizon=3", "memory": "env=tiger", "randomize": f"env={name}"}
            configs.append(f"{env.get(group, '')} {group}={name}".strip())
    return configs


def judged(words: list[str]) -> tuple[dict, float, float]:
    """The summary, the seconds of the verdict, and those of the run."""
    spent = []

    def timed(function):
        def call(*arguments):
            began, result = time.perf_counter(), function(*arguments)
            spent.append(time.perf_counter() - began)
            return result

        return call

    with ExitStack() as stack:
        for module, name in TIMED:
            stack.enter_context(patch.object(module, name, timed(getattr(module, name))))
        folder, began = Path(stack.enter_context(TemporaryDirectory())), time.perf_counter()
        summary = Run(typed(Config, composed(words)), folder, Ranks()).execute()
        return summary, sum(spent), time.perf_counter() - began


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("configs", nargs="*", default=shipped(), help="such as 'env=tiger memory=window'")
    parser.add_argument("--seeds", type=int, default=3)
    arguments, warned, began = parser.parse_args(), 0, time.perf_counter()
    subprocess.run([sys.executable, "-c", "import mempi_torch.training.run"], check=True)
    imports = time.perf_counter() - began
    warnings.simplefilter("ignore")
    print("| config | seed | return | of the export | seconds | the verdict's share | warnings |")
    for words in arguments.configs:
        for seed in range(arguments.seeds):
            summary, verdict, seconds = judged([*words.split(), f"seed={seed}"])
            earned, whole = (
                summary.get("export_error") or f"{summary['export_return']:.4g}",
                imports + seconds,
            )
            row = words, seed, f"{summary['return']:.4g}", earned, f"{whole:.1f}", f"{verdict / whole:.1%}"
            print("", *row, " / ".join(summary["warnings"]), "", sep=" | ", flush=True)
            warned += bool(summary["warnings"])
    print(f"{warned} of {len(arguments.configs) * arguments.seeds} runs drew a warning")
    sys.exit(warned > 0)


if __name__ == "__main__":
    main()
