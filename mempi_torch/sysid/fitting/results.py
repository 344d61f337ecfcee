"""What a fit leaves behind: fit.json, the configs to train with, and its summary for the terminal."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.sysid.fitting.diagnostics import fit_warnings, listed
from mempi_torch.sysid.fitting.free_runs import FreeRuns
from mempi_torch.sysid.fitting.intervals import CONFIDENCE
from mempi_torch.sysid.fitting.plot import plotted
from mempi_torch.sysid.fitting.recording import continuous_columns
from mempi_torch.sysid.fitting.solver import Fit

FORMAT_VERSION = 1
NAME = "fitted"  # of the env and of the randomize preset


def document_of(fit: Fit) -> dict[str, Any]:
    """The content of fit.json."""
    recording, names = fit.model.recording, fit.model.plant.ranges.names
    sensors = [sensor.name for sensor in recording.sensors]
    return {
        "format_version": FORMAT_VERSION,
        "parameters": fit.parameters(fit.intervals.radius),
        "confidence": CONFIDENCE,
        "delay": round(fit.delay),
        "fractional_delay": fit.delay,
        "delay_range": list(fit.delays),
        "noise": dict(zip(sensors, (fit.noise / recording.noise_share).tolist(), strict=True)),
        "indistinguishable": [[names[k] for k in group] for group in fit.intervals.confounded],
        "undetermined": [names[k] for k in fit.intervals.undetermined],
        "fixed_in_training": _fixed(fit),
        "logs": [*recording.accounts, *(fit.check.recording.accounts if fit.check else ())],
        "sensors_not_logged": [
            one.name
            for one in continuous_columns(fit.model.plant.simulator).values()
            if one.name not in sensors
        ],
        "rows_used": len(recording.readings),
        "rows_beyond_ends": fit.beyond_ends,
        "unexplained_share": fit.unexplained,
        "span": fit.span * recording.substeps,
        "kept_starting_values": fit.refused is not None,
        "predicts_well": fit.predicts_well,
        "held_out": _judgement(fit.held_out),
        "check": fit.check and _judgement(fit.check),
        "warnings": list(fit_warnings(fit)),
    }


def _judgement(runs: FreeRuns) -> dict[str, dict[str, float]]:
    keys = "error", "error_before", "expected", "motion", "scale"
    return {
        sensor.name: {key: float(getattr(runs, key)[k]) for key in keys} | {"steps": runs.steps}
        for k, sensor in enumerate(runs.recording.sensors)
    }


def _fixed(fit: Fit) -> dict[str, str]:
    """The fitted parameters that training does not draw, each with the reason."""
    plant, intervals = fit.model.plant, fit.intervals
    reasons = {}
    for k, partners in intervals.fixed.items():
        others = listed([plant.ranges.names[other] for other in partners] or ["the others"])
        reasons[plant.ranges.names[k]] = (
            f"it trades off against {others}, and separate draws would make robots that the log rules out"
        )
    return reasons | dict.fromkeys(plant.rebuilt, "the simulator cannot take a value for each episode")


def randomization_of(fit: Fit) -> dict[str, Any]:
    """The keys of `randomize`. Its noise is what the sensors have beyond the simulator's own."""
    model = fit.model
    variances = (fit.noise / model.recording.noise_share).square() - model.own_sensor_noise.square()
    extra = variances.clamp(min=0).sqrt().tolist()
    return {
        "parameters": {
            name: [found["low"], found["high"]]
            for name, found in fit.parameters(fit.intervals.joint_radius).items()
            if name not in model.plant.rebuilt
        },
        "noise": {one.name: size for one, size in zip(model.recording.sensors, extra, strict=True) if size},
        "delay": list(fit.delays) if fit.knows_delay and fit.delays[1] else None,
    }


def write_results(fit: Fit, env: Mapping[str, Any], filters: bool, folder: Path) -> dict[str, Any]:
    """env: what the simulator was built from. filters: whether that came with `memory=filters`.

    fit.json comes last, and vouches for the rest.
    """
    document, picture, randomize = document_of(fit), plotted(fit), randomization_of(fit)
    values = {name: found["value"] for name, found in document["parameters"].items()}
    env = {**env, **{name: values[name] for name in values if name in env or name in fit.model.plant.rebuilt}}
    # A robot file's own parameters are set by name, under one key.
    if inner := values.keys() & set(getattr(fit.model.plant.simulator, "model_parameters", ())) - env.keys():
        env["parameters"] = {
            **(env.get("parameters") or {}),
            **{name: values[name] for name in sorted(inner)},
        }
    # A controller needs its own last commands to make up for a delay.
    if filters or (randomize["delay"] and any(one.is_learned for one in fit.model.plant.simulator.sensors)):
        env = {"defaults": ["_self_", {"override /memory@_global_.memory": "filters"}], **env}
    notes = [f"{name} is fixed: {reason}." for name, reason in document["fixed_in_training"].items()]
    configs = {"env": (env, []), "randomize": ({"defaults": ["none", "_self_"], **randomize}, notes)}
    for group, (config, remarks) in configs.items():
        text = yaml.safe_dump(_literal(config), sort_keys=False, default_flow_style=None, allow_unicode=True)
        lines = [f"Written by mempi fit, format version {FORMAT_VERSION}", *remarks]
        heading = "".join(f"# {' '.join(line.split())}\n" for line in lines)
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
    (fewest, most), ended, span = document["delay_range"], document["rows_beyond_ends"], document["span"]
    lacking = document["sensors_not_logged"]
    return [
        *(("log", account) for account in document["logs"]),
        *[("not logged", f"{', '.join(lacking)}; if that is wrong, give --column NAME=TITLE")]
        * bool(lacking),
        (
            "rows",
            f"{document['rows_used']:,}, predicted {span:,} step{'s' * (span > 1)} at a time"
            + f"; {ended:,} more lie beyond an episode's end" * bool(ended),
        ),
        *(
            (name, "{value:.5g} ({low:.5g} to {high:.5g})".format(**found))
            for name, found in document["parameters"].items()
        ),
        ("delay", f"{document['fractional_delay']:.2f} steps" + f" ({fewest} to {most})" * (fewest < most)),
        ("noise", ", ".join(f"{name} {size:.3g}" for name, size in document["noise"].items())),
        *((key.replace("_", " "), _errors(document[key])) for key in ("held_out", "check") if document[key]),
        *(("fixed", f"{name}, in training: {why}") for name, why in document["fixed_in_training"].items()),
    ]


def _errors(judgement: Mapping[str, Mapping[str, float]]) -> str:
    sizes = ("{} {error_before:.3g} -> {error:.3g}".format(name, **one) for name, one in judgement.items())
    steps = next(iter(judgement.values()))["steps"]
    return f"errors in free runs of {steps} steps, before and after: {', '.join(sizes)}"
