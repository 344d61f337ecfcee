"""`mempi new`: a project that trains at once, for the user to make their own."""

import keyword
import re
import shlex
import shutil
import sys
from argparse import Namespace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from mempi_torch.cli.messages import printable
from mempi_torch.cli.project import CONFIGS, FORMAT_VERSION, MARKER
from mempi_torch.runtime.atomic import write_atomically
from mempi_torch.runtime.config_folder import is_reserved
from mempi_torch.runtime.errors import require
from mempi_torch.runtime.templates import fill_template

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")
_VALUES = {"true", "false", "null", "inf", "nan"}  # to Hydra's command line
_IN_A_PROJECT = {"conf", "conftest", "fitted", "policy", "runs"}
_OF_THE_EXTRAS = {"box2d", "gymnasium", "joblib", "matplotlib", "mujoco", "onnx", "pytest", "scipy", "serial"}
_FOR_ROBOT_FILES = {"simulator.py": "robot.py", "env.yaml": "robot_env.yaml", "test.py": "robot_test.py"}


def run(arguments: Namespace) -> None:
    folder, name = arguments.name, arguments.name.name
    require(
        not folder.exists() and not folder.is_symlink(),
        f"{folder} exists, and is left as it is; choose another name",
    )
    require(
        _NAME.fullmatch(name) is not None,
        f"{name!r} cannot name a project; start with a letter, and use at most 64 of A-Z, a-z, 0-9, _ and -",
    )
    module = name.replace("-", "_")
    clash = _clash(name, module)
    require(clash is None, f"{name} is {clash}; choose another name, such as my_{module}")
    env = CONFIGS / "env" / f"{name}.yaml"
    files = {
        "simulator.py": Path(f"{module}.py"),
        "env.yaml": env,
        "test.py": Path(f"test_{module}.py"),
        "mempi.yaml": MARKER,
        "gitignore": Path(".gitignore"),
    }
    fields, texts = {"name": name, "module": module, "version": FORMAT_VERSION}, {}
    if arguments.robot_file is not None:
        own, texts = import_module("mempi_torch.cli.new_robot").robot_fields(arguments.robot_file, folder)
        files, fields = {_FOR_ROBOT_FILES.get(key, key): path for key, path in files.items()}, fields | own
    texts = {
        path: fill_template(__package__, f"starter/{key}", **fields) for key, path in files.items()
    } | texts
    folder.mkdir(parents=True)
    try:
        for path, text in texts.items():
            write_atomically(folder / path, text)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # made just now, and half of one would block a second try
        raise
    print(printable(f"{folder}: {', '.join(path.as_posix() for path in texts)}"))
    if "A GUESS" in texts[env]:
        print(printable(f"{env.as_posix()} marks what had to be guessed; put your robot's own values there"))
    print(printable(f"next: cd {shlex.quote(str(folder))} && mempi train"))


def _clash(name: str, module: str) -> str | None:
    """What already has the name. Case is ignored where a file system may ignore it."""
    if is_reserved("env", name.lower()):
        return "a built-in env"
    if keyword.iskeyword(module) or name.lower() in _VALUES:
        return "a word of Python or of the settings"
    if module.lower() in _IN_A_PROJECT:
        return "the name of another file in a project"
    if module.lower() in {*sys.stdlib_module_names, *_OF_THE_EXTRAS} or _is_installed(module):
        return "a Python module"
    return None


def _is_installed(module: str) -> bool:
    """A bare folder of that name counts for nothing, as an import prefers our file to it."""
    found = find_spec(module)
    return found is not None and found.origin is not None
