"""Does the last check of a run accuse a sound export? Every shipped config that needs no file, by seed.

python benchmarks/last_check.py [--seeds 5] [CONFIG ...]
"""

import json
import sys
import warnings
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

from mempi_torch.cli.configuration import composed
from mempi_torch.runtime.config_folder import CONFIG_FOLDER
from mempi_torch.runtime.ranks import Ranks
from mempi_torch.training.config import Config, typed
from mempi_torch.training.run import Run


def shipped() -> list[str]:
    """Each as the words that choose it."""
    configs = []
    for path in sorted(CONFIG_FOLDER.glob("*/*.yaml")):
        group, name = path.parent.name, path.stem
        if name != "none" and "???" not in path.read_text():
            env = {"algo": "env=random horizon=3", "memory": "env=tiger", "randomize": f"env={name}"}
            configs.append(f"{env.get(group, '')} {group}={name}".strip())
    return configs


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=shipped(), help="such as 'env=tiger memory=window'")
    parser.add_argument("--seeds", type=int, default=5)
    arguments, alarms = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    for words in arguments.configs:
        pairs = []
        for seed in range(arguments.seeds):
            with TemporaryDirectory() as folder:
                Run(
                    typed(Config, composed([*words.split(), f"seed={seed}"])), Path(folder), Ranks()
                ).execute()
                summary = json.loads(Path(folder, "summary.json").read_text())
            alarms += not summary["export_agrees"]
            earned = summary.get("export_error") or f"{summary['export_return']:.4g}"
            pairs.append(f"{summary['return']:.4g} / {earned}{'' if summary['export_agrees'] else ' ALARM'}")
        print(f"{words}: {', '.join(pairs)}", flush=True)
    print(f"{alarms} alarms in {len(arguments.configs) * arguments.seeds} runs (reported / exported)")
    sys.exit(alarms > 0)


if __name__ == "__main__":
    main()
