"""`mempi record`: its progress and its closing line."""

from argparse import Namespace

from tqdm import tqdm

from mempi_torch.cli.messages import printable
from mempi_torch.deploy.recording.recorder import record

_TROUBLES = {
    "gaps": "gaps",
    "resets": "resets",
    "lost": "rows missing",
    "garbled": "other lines",
    "overruns": "overruns",
    "faults": "faults",
    "stopped": "rows stopped",
}


def run(arguments: Namespace) -> None:
    with tqdm(desc="recording; Ctrl-C stops", unit=" rows", disable=None, leave=False) as bar:
        log = record(
            arguments.port,
            arguments.out,
            arguments.baud,
            arguments.seconds,
            arguments.explore,
            arguments.wait,
            lambda log: bar.update(log.counts["rows"] - bar.n),
            arguments.arm,
            bar.write,
        )
    troubles = ", ".join(f"{text} {log.counts[key]:,}" for key, text in _TROUBLES.items())
    print(f"{printable(str(log.path))}: {log.counts['rows']:,} rows, {log.seconds:.6g} s; {troubles}")
