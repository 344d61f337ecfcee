"""What a fit leaves behind: fit.json, the configs to train with, and its summary for the terminal."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from mempi_torch.fitting.fit import Fit
from mempi_torch.fitting.intervals import CONFIDENCE
from mempi_torch.fitting.plot import plotted
from mempi_torch.runtime.atomic import write_atomically

FORMAT_VERSION = 1
NAME = "fitted"  # of the env and of the randomize preset


def document_of(fit: Fit) -> dict[str, Any]:
    """The content of fit.json."""
    names, forecasts = fit.model.plant.ranges.names, fit.forecasts
    sensors = [sensor.name for sensor in fit.model.recording.sensors]
    return {
        "format_version": FORMAT_VERSION,
        "parameters": fit.parameters(fit.intervals.reach),
        "confidence": CONFIDENCE,
        "delay": round(fit.delay),
        "fractional_delay": fit.delay,
        "delay_range": list(fit.delays),
        "noise": dict(zip(sensors, fit.estimate.noise.sensors.tolist(), strict=True)),
        "indistinguishable": [[names[k] for k in group] for group in fit.intervals.tangled],
        "undetermined": [names[k] for k in fit.intervals.idle],
        "rows_used": len(fit.model.recording.readings),
        "rows_beyond_ends": fit.beyond_ends,
        "unexplained_share": fit.estimate.unexplained,
        "predicts_well": fit.predicts_well,
        "held_out": {
            name: {key: float(getattr(forecasts, key)[k]) for key in ("error", "expected", "motion")}
            for k, name in enumerate(sensors)
        },
        "warnings": list(fit.doubts()),
    }


def randomization_of(fit: Fit) -> dict[str, Any]:
    """The keys of `randomize`. Its noise is what the sensors have beyond the simulator's own."""
    model = fit.model
    extra = (fit.estimate.noise.sensors.square() - model.own_noise.square()).clamp(min=0).sqrt().tolist()
    return {
        "parameters": {
            name: [found["low"], found["high"]]
            for name, found in fit.parameters(fit.intervals.joint_reach).items()
            if name not in model.plant.rebuilt
        },
        "noise": {one.name: size for one, size in zip(model.recording.sensors, extra, strict=True) if size},
        "delay": list(fit.delays) if fit.knows_delay and fit.delays[1] else None,
    }


def write_results(fit: Fit, env: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """env: what the simulator was built from. fit.json comes last, and vouches for the rest."""
    document, picture = document_of(fit), plotted(fit)
    values = {name: found["value"] for name, found in document["parameters"].items()}
    configs = {
        "env": {
            **env,
            **{name: values[name] for name in values if name in env or name in fit.model.plant.rebuilt},
        },
        "randomize": {"defaults": ["none", "_self_"], **randomization_of(fit)},
    }
    for group, config in configs.items():
        text = yaml.safe_dump(_literal(config), sort_keys=False, default_flow_style=None, allow_unicode=True)
        heading = f"# Written by mempi fit, format version {FORMAT_VERSION}\n"
        write_atomically(folder / group / f"{NAME}.yaml", heading + text)
    write_atomically(folder / "fit.png", picture)
    write_atomically(folder / "fit.json", json.dumps(document, indent=2) + "\n")
    return document


def _literal(value: Any) -> Any:
    """So that Hydra does not take a text for an interpolation."""
    if isinstance(value, Mapping):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


def summary_rows(document: Mapping[str, Any]) -> list[tuple[str, str]]:
    (fewest, most), ended = document["delay_range"], document["rows_beyond_ends"]
    errors = (
        f"{name} {found['error'] / found['motion']:.0%}"
        for name, found in document["held_out"].items()
        if found["motion"]
    )
    return [
        *(
            (name, "{value:.5g} ({low:.5g} to {high:.5g})".format(**found))
            for name, found in document["parameters"].items()
        ),
        ("delay", f"{document['fractional_delay']:.2f} steps" + f" ({fewest} to {most})" * (fewest < most)),
        ("noise", ", ".join(f"{name} {size:.3g}" for name, size in document["noise"].items())),
        (
            "rows",
            f"{document['rows_used']:,}" + f"; {ended:,} more lie beyond an episode's end" * bool(ended),
        ),
        ("held out", f"the error, as a share of the motion: {', '.join(errors)}"),
    ]
