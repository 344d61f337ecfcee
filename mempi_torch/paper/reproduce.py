"""`mempi reproduce`: every figure and table of the paper's section 5."""

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

from mempi_torch.paper.model_based import computation, convergence, large
from mempi_torch.paper.model_free import epsilon, model_free
from mempi_torch.runtime.errors import MempiError, import_extra, require

EXPERIMENTS = {run.__name__: run for run in (convergence, computation, large, model_free, epsilon)}


def reproduce(out: Path, quick: bool = False, only: Sequence[str] = ()) -> None:
    """Write PNG and CSV files to `out`. `quick` uses fewer seeds and cuts the slowest baselines short."""
    for name in only:
        require(name in EXPERIMENTS, f"--only takes {', '.join(EXPERIMENTS)}, not {name!r}")
    for module in ("matplotlib.figure", "scipy.optimize"):
        import_extra(module, "paper")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MempiError(f"{out}: cannot write: {error.strerror or error}") from error
    chosen, began = [name for name in EXPERIMENTS if name in only or not only], perf_counter()
    for number, name in enumerate(chosen, 1):
        print(f"[{number}/{len(chosen)}] {name}", flush=True)
        EXPERIMENTS[name](out, quick)
    print(f"Finished in {perf_counter() - began:.0f} s; the files are in {out}")
