"""`mempi devices`: the same trainings on the CPU and on a GPU, as a table for a bug report."""

import platform
import sys
from argparse import Namespace
from importlib.metadata import version
from importlib.util import find_spec
from math import hypot
from typing import Any

import torch

from mempi_torch.cli.configuration import composed
from mempi_torch.cli.messages import printable
from mempi_torch.runtime.devices import resolve_device
from mempi_torch.training.api import train
from mempi_torch.training.config import Config, build_source, typed

# The env's settings, and those of `train`. The large ones are where a GPU could pay.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "exact model": (
        "env=random env.states=300 env.actions=40 env.observations=40",
        {"algo": "model_based", "options": {"effort": 0}},
    ),
    "declared bins": ("env=pendulum", {"iterations": 3}),
    "declared bins, large": ("env=pendulum", {"iterations": 3, "episodes": 32768}),
    "stationary": ("env=pendulum", {"iterations": 2, "stationary": True}),
    "learned cells": ("env=quadrotor", {}),
}
_SLACK = 0.03  # of a sampled return: devices draw other random numbers, so they learn other tables
_ROUNDING = 1e-4  # of an exact one
_WARP_EPISODES = 4096


def run(arguments: Namespace) -> None:
    cpu, other = torch.device("cpu"), resolve_device(arguments.device, worthwhile=True)
    name = torch.cuda.get_device_name(other) if other.type == "cuda" else other.type
    print(f"mempi-torch {version('mempi-torch')}, torch {torch.__version__}, CUDA {torch.version.cuda}")
    print(f"Python {platform.python_version()}, {platform.platform()}, {torch.get_num_threads()} threads")
    print("No GPU was found or named, so only the CPU runs." if other == cpu else f"{other}: {name}")
    print(
        "\n| case | device | return | train_seconds | times the CPU's speed | verdict |\n"
        + "| --- " * 6
        + "|"
    )
    verdicts = []
    for case in CASES:
        reference = None
        for device in dict.fromkeys([cpu, other]):
            figures = ["", "", ""]
            try:
                summary = _trained(case, device)
                reference = reference or summary
                seconds, verdict = summary["train_seconds"], _verdict(summary, reference)
                figures = [
                    f"{summary['return']:.6g}",
                    f"{seconds:.2f}",
                    f"{reference['train_seconds'] / seconds:.2f}",
                ]
            except Exception as error:  # a report of what fails is what this command is for
                verdict = _failure(error)
            verdicts.append(verdict)
            print(f"| {' | '.join([case, str(device), *figures, verdict])} |", flush=True)
    if find_spec("mujoco_warp") is not None:
        verdicts.append(_warp_verdict(other if other.type == "cuda" else cpu))
    if failed := len(verdicts) - verdicts.count("ok"):
        sys.exit(f"error: {failed} of {len(verdicts)} cases failed")


def _warp_verdict(device: torch.device) -> str:
    """Short rollouts of the example robot file, on MuJoCo Warp and on plain MuJoCo."""
    print("\nMuJoCo Warp, which compiles for about a minute the first time:", flush=True)
    try:
        from mempi_torch.envs.robots.agreement import TOLERANCE, compare_engines

        found = compare_engines({"path": "example"}, ["pole.mass", "arm.damping"], device, _WARP_EPISODES)
        verdict = "ok" if found.difference < TOLERANCE else "FAILED: not plain MuJoCo's readings"
        print(
            f"{found.warp_rate:,.0f} steps a second on {device}, and plain MuJoCo {found.plain_rate:,.0f}; "
            f"their readings differ by {found.difference:.1e} of their spread: {verdict}"
        )
    except Exception as error:
        print(verdict := _failure(error))
    return verdict


def _failure(error: Exception) -> str:
    return f"FAILED: {type(error).__name__}: {printable(str(error))[:300]}"


def _trained(case: str, device: torch.device) -> dict[str, Any]:
    """A GPU first does one iteration untimed, which loads its kernels."""
    words, settings = CASES[case]
    source = build_source(typed(Config, composed(words.split())), device)
    if device.type != "cpu":
        short: dict[str, Any] = settings | {"iterations": 1}
        train(source, device=device, **short)
    return train(source, device=device, **settings).summary


def _verdict(summary: dict[str, Any], reference: dict[str, Any]) -> str:
    share = _ROUNDING if summary["return_kind"] == "exact" else _SLACK
    chance = 2 * hypot(summary.get("return_ci95", 0), reference.get("return_ci95", 0))
    if abs(summary["return"] - reference["return"]) > share * abs(reference["return"]) + chance:
        return "FAILED: not the CPU's return"
    return "ok" if summary["export_agrees"] else "FAILED: the export does not earn this return"
