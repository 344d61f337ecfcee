"""`python train.py` and `mempi train`."""

import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mempi_torch.cli.configuration import overridden_keys, settings_first, use_own_folder
from mempi_torch.cli.messages import closing_lines, one_line_errors, plain_warnings
from mempi_torch.config_folder import CONFIG_FOLDER


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors and leaves the wording to us
    with one_line_errors():
        sys.argv[1:] = settings_first(sys.argv[1:])
        hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(_job)()


def _job(given: DictConfig) -> float | None:
    """One run. Its return is what a Hydra sweeper sees."""
    job = HydraConfig.get()
    output = Path(job.runtime.output_dir).resolve()
    chosen = "hydra.run.dir" in overridden_keys(job.overrides.hydra)
    try:
        # In a sweep, Hydra finishes the other jobs and then names the one that failed.
        with one_line_errors() if job.mode == RunMode.RUN else nullcontext():
            return _train(given, output, chosen)
    finally:
        # Hydra makes the folder before we know whether it will be used. Ranks share a chosen one.
        if not chosen or "RANK" not in os.environ:
            with suppress(OSError):
                output.rmdir()


def _train(given: DictConfig, output: Path, output_chosen: bool) -> float | None:
    # Imported here, so that --help and a misspelt key need not wait for torch.
    from mempi_torch.devices import resolve_device
    from mempi_torch.ranks import joined_ranks
    from mempi_torch.training.config import Config, typed
    from mempi_torch.training.resume import resumed_config

    plain_warnings()
    job = HydraConfig.get()
    for source in job.runtime.config_sources:
        if source.provider == "command-line":
            use_own_folder(Path(source.path), job.runtime.choices)
    given.name = given.name or job.runtime.choices["env"]
    with joined_ranks(resolve_device(str(given.device))) as ranks:
        if given.resume is not None:
            stored = resumed_config(given, overridden_keys(job.overrides.task)) if ranks.leads else given
            given = OmegaConf.create(ranks.from_leader(OmegaConf.to_container(stored)))
            if not output_chosen:
                output = Path(str(given.resume)).expanduser().resolve()
        config = typed(Config, given)

        from mempi_torch.training.run import Run

        summary = Run(config, output, ranks).execute()
    if summary is None:
        return None
    print(closing_lines(summary, output), flush=True)
    if summary["stopped_by_signal"]:
        sys.exit(128 + summary["stopped_by_signal"])
    return summary["return"]
