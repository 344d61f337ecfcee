"""The `mempi` command. A subcommand is `run` in the module of its name, imported when it is chosen."""

import sys
from argparse import ArgumentParser, Namespace
from importlib import import_module
from math import inf
from pathlib import Path

from mempi_torch.cli.messages import one_line_errors
from mempi_torch.cli.project import within_project
from mempi_torch.deploy.export.formats import FORMATS
from mempi_torch.deploy.recording.telemetry import BAUD


def main() -> None:
    with one_line_errors():
        sys.argv[1:] = within_project(sys.argv[1:])
    if sys.argv[1:2] == ["train"]:  # Hydra reads sys.argv itself
        del sys.argv[1]
        import_module("mempi_torch.cli.train").main()
        return
    parser = _parser()
    arguments, rest = parser.parse_known_args()
    if rest and (not hasattr(arguments, "overrides") or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.overrides = [*getattr(arguments, "overrides", ()), *rest]
    with one_line_errors():
        arguments.run(arguments)


def _parser() -> ArgumentParser:
    parser = ArgumentParser("mempi", description="Simulator in, lookup table out.")
    parser.set_defaults(run=lambda given: import_module(f"mempi_torch.cli.{given.command}").run(given))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    new = commands.add_parser("new", help="start a project: a small simulator, its config and a test")
    new.add_argument("name", type=Path, metavar="NAME", help="of the new folder, and of the env in it")
    new.add_argument("--from", dest="robot_file", type=Path, metavar="FILE", help="an MJCF or URDF file")
    commands.add_parser("train", help="train a policy; `mempi train --help` lists the settings")

    evaluate = commands.add_parser(
        "evaluate", help="score a saved policy, also over a grid such as env.g=8,10,12"
    )
    check = commands.add_parser("check", help="test a simulator against the contract")
    fit = commands.add_parser("fit", help="fit a simulator's parameters, delay and noise to a robot's log")
    fit.add_argument("log", metavar="LOG...", help="CSV or MATLAB files, such as `mempi record` writes")
    fit.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME=TITLE",
        help="the column of a sensor, an actuator or time; repeatable; TITLE*FACTOR+OFFSET converts it",
    )
    fit.add_argument(
        "--check", type=Path, action="append", default=[], metavar="LOG", help="only predicted, never fitted"
    )
    fit.add_argument("--period", type=float, metavar="SECONDS", help="between rows; default: by the clock")
    fit.add_argument("--max-gap", type=float, metavar="SECONDS", help="the longest pause that is not a gap")
    fit.add_argument("--encoding", help="of a log in a code page, such as cp1252")
    fit.add_argument("--decimal", help="point or comma, where the numbers do not show which")
    fit.add_argument("--out", type=Path, required=True, metavar="DIR")
    fit.add_argument(
        "--max-delay", type=int, default=8, metavar="STEPS", help="the longest to try; default: 8"
    )
    export = commands.add_parser("export", help="write a policy as a deployable file")
    show = commands.add_parser("show", help="print a policy")
    for command in (evaluate, export, show):
        command.add_argument("policy", type=Path, metavar="POLICY", help="a policy.json, or its run folder")
    for command in (evaluate, check, fit, export):
        command.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="settings, as for train")
        command.add_argument("--config-dir", "-cd", type=Path, help="a folder with your own env/NAME.yaml")
    evaluate.add_argument(
        "--margins", action="store_true", help="also how far gain, delay, load and noise can go"
    )
    evaluate.add_argument("--csv", type=Path, metavar="FILE", help="also write the results there")

    export.add_argument("--format", required=True, choices=list(FORMATS))
    export.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: the current folder")
    export.add_argument("--name", default="policy", help="of the file and of its C identifiers")
    export.add_argument("--integer", action="store_true", help="C without floating point; it is scored too")
    export.add_argument(
        "--scale",
        action="append",
        default=[],
        metavar="READING=COUNTS",
        help="an integer reading's counts per unit",
    )
    export.add_argument("--period", type=float, metavar="SECONDS", help="of a sketch; default: the time_step")
    export.add_argument("--baud", type=int, help="of a sketch; default: 115200, or more for a short period")

    record = commands.add_parser("record", help="store what an exported sketch reports, as a robot log")
    record.add_argument(
        "port", metavar="PORT", help="such as /dev/ttyACM0 or COM3; opening it may reset the board"
    )
    record.add_argument("--out", type=Path, required=True, metavar="LOG.csv")
    record.add_argument("--seconds", type=float, default=inf, help="of data; default: until Ctrl-C")
    record.add_argument("--arm", action="store_true", help="start the robot, and stop it at the end")
    record.add_argument(
        "--explore",
        type=float,
        nargs="?",
        const=0.3,
        metavar="SHARE",
        help="as --arm, with random commands in 0.3, or this share, of the steps",
    )
    record.add_argument(
        "--baud", type=int, default=BAUD, help="that of the exported sketch; default: %(default)s"
    )
    record.add_argument(
        "--wait", type=float, default=10, metavar="SECONDS", help="for a silent or unplugged board"
    )

    show.add_argument("--stage", type=int, help="the row to print")
    show.set_defaults(run=_show)

    devices = commands.add_parser("devices", help="check and time a GPU against the CPU, for a bug report")
    devices.add_argument("--device", default="auto", help="cuda:N or mps; default: CUDA if there is one")

    reproduce = commands.add_parser("reproduce", help="make the paper's figures and tables")
    reproduce.add_argument("--quick", action="store_true", help="smaller sizes and fewer seeds")
    reproduce.add_argument("--out", type=Path, default=Path("reproduction"), metavar="DIR")
    reproduce.add_argument(
        "--only", nargs="+", default=(), metavar="NAME", help="just these figures or tables"
    )
    reproduce.set_defaults(run=_reproduce)
    return parser


def _show(arguments: Namespace) -> None:
    from mempi_torch.policy.show import describe_policy
    from mempi_torch.policy.storage import load_policy

    print(describe_policy(load_policy(arguments.policy), arguments.stage))


def _reproduce(arguments: Namespace) -> None:
    from mempi_torch.paper.reproduce import reproduce

    reproduce(arguments.out, arguments.quick, arguments.only)
