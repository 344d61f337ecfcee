"""`mempi check`: is this env fit to train on?"""

import sys
from argparse import Namespace

from mempi_torch.cli.configuration import composed
from mempi_torch.cli.messages import printable
from mempi_torch.learned_cells.trees import cell_budget
from mempi_torch.models.model import Model
from mempi_torch.policy_iteration.learners.problem import Problem
from mempi_torch.simulation.checks.check import Finding, check_simulator
from mempi_torch.sysid.logs.findings import log_findings
from mempi_torch.training.config import Config, typed
from mempi_torch.training.source import device_for, instantiated, randomized, robot_findings


def run(arguments: Namespace) -> None:
    config = typed(Config, composed(arguments.overrides, arguments.config_dir))
    source = instantiated(config.env, config.name)
    device = device_for(config.device, source, config.episodes, config.batch)
    source = randomized(source, config.randomize, config, device)
    problem = Problem(source, config.horizon, config.discount, config.controller_memory, device)
    findings = [*robot_findings(source), _table_finding(problem, config)]
    if problem.model is not None:
        findings.append(_model_finding(problem.model))
    elif problem.log is not None:
        findings += [Finding(*finding) for finding in log_findings(problem.log)]
    else:
        findings += check_simulator(problem.simulator, problem.horizon, device, config.seed)
    for finding in findings:
        print(f"{finding.verdict:<9}{finding.topic:<13}{printable(finding.message)}")
    failures = sum(finding.verdict == "FAILED" for finding in findings)
    print(printable(f"env={config.name}: {f'{failures} to fix' if failures else 'ready to train'}"))
    if failures:
        sys.exit(1)


def _table_finding(problem: Problem, config: Config) -> Finding:
    interface, rows = problem.interface, 1 if config.stationary else problem.horizon
    if interface.is_learned:
        return Finding("ok", "table", f"at most {cell_budget(config.cells, interface):,} learned cells")
    interface.require_table_fits(rows)
    return Finding("ok", "table", f"{rows:,} x {interface.columns:,}, with {interface.actions:,} actions")


def _model_finding(model: Model) -> Finding:
    return Finding(
        "ok", "model", f"an exact model of {model.state_count:,} states; loading it checked its probabilities"
    )
