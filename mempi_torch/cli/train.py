"""`python train.py` and `mempi train`."""

import os
import sys
from contextlib import chdir, nullcontext, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mempi_torch.cli.configuration import import_from, name_after_env, suggesting_keys, use_own_folder
from mempi_torch.cli.messages import closing_lines, one_line_errors, plain_warnings, printable
from mempi_torch.cli.multirun import ResumedMultirun, resumed_multirun
from mempi_torch.cli.words import config_dir_among, overridden_keys, settings_and_flags
from mempi_torch.runtime.config_folder import CONFIG_FOLDER


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors and leaves the wording to us
    with one_line_errors():
        settings, flags = settings_and_flags(sys.argv[1:])
        multirun, own = resumed_multirun(settings), config_dir_among(flags)
        sys.argv[1:] = (settings if multirun is None else multirun.words) + flags
        with suggesting_keys(settings, None if own is None else Path(own)):
            hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(
                lambda given: _job(given, multirun)
            )()


def _job(given: DictConfig, multirun: ResumedMultirun | None) -> float | None:
    """One run. Its return is what a Hydra sweeper sees."""
    job = HydraConfig.get()
    output = Path(job.runtime.output_dir).resolve()
    typed: Any = OmegaConf.to_container(job.overrides)  # unresolved, so that a bad ${...} fails further in
    chosen, named = "hydra.run.dir" in overridden_keys(typed["hydra"]), overridden_keys(typed["task"])
    if multirun is not None:
        if (result := multirun.result_in(output)) is not None:
            print(f"{'finished':<12}{printable(output.name)}")
            return result
        for key, value in multirun.changes.items():
            if OmegaConf.select(given, key, default=KeyError) is not KeyError:  # its algos may differ
                OmegaConf.update(given, key, value)
        if (output / "config.yaml").exists():
            given.resume, named = str(output), ["resume", *multirun.changes]
    try:
        # In a multirun, Hydra finishes the other jobs and then names the one that failed.
        with one_line_errors() if job.mode == RunMode.RUN else nullcontext(), chdir(job.runtime.cwd):
            return _train(given, named, output, chosen)
    finally:
        # Hydra makes the folder before we know whether it will be used. Ranks share a chosen one.
        if not chosen or "RANK" not in os.environ:
            with suppress(OSError):
                output.rmdir()


def _train(given: DictConfig, named: list[str], output: Path, output_chosen: bool) -> float | None:
    # Imported here, so that --help and a misspelt key need not wait for torch.
    from mempi_torch.runtime.ranks import joined_ranks
    from mempi_torch.training.config import Config, typed
    from mempi_torch.training.resume import resumed_config

    plain_warnings()
    job = HydraConfig.get()
    for source in job.runtime.config_sources:
        if source.provider == "command-line":
            use_own_folder(Path(source.path), job.runtime.choices)
    import_from(Path.cwd())
    name_after_env(given, job.runtime.choices)
    with joined_ranks() as ranks:
        if given.get("resume") is not None:
            stored = resumed_config(given, named) if ranks.leads else given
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
