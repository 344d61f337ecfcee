"""A user's YAML files as people save them and mean them, where Hydra would read them otherwise."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from mempi_torch.runtime.config_folder import CONFIG_FOLDER, is_reserved
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.text import UNDECODED, open_text

_TAG = "tag:yaml.org,2002:"
# What stands under these is a name, even where YAML 1.1 sees a boolean or a number.
_NAMES = ("labels", "unit", "name", "change_of", "defaults")
_SWITCHES = ("on", "off", "yes", "no")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:,-]))[ \xa0]+|[ \xa0]+(?=#|$)", re.MULTILINE)  # as from a web page


def read_own_yaml_with_care() -> None:
    SourcesRegistry.instance().types["file"] = FileConfigSource


class FileConfigSource(file_config_source.FileConfigSource):
    """Named as Hydra's own, since its registry refuses a second name for one scheme."""

    _own_folders: ClassVar[list[Path]] = []  # Hydra builds its sources in order, with ours first

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        if Path(self.path) == CONFIG_FOLDER:
            self._own_folders.clear()
        else:
            self._own_folders.append(Path(self.path))

    def is_config(self, config_path: str) -> bool:
        """A built-in file whose name is not reserved is hidden by a user's."""
        file = Path(self._normalize_file_name(config_path))
        gives_way = Path(self.path) == CONFIG_FOLDER and file.parent.name != ""
        if gives_way and not is_reserved(file.parent.name, file.stem):
            return not any((own / file).is_file() for own in self._own_folders) and super().is_config(
                config_path
            )
        return super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if Path(self.path) == CONFIG_FOLDER or not path.exists():
            return super().load_config(config_path)
        with open_text(path) as stream:
            text = _PASTED_SPACES.sub(lambda found: " " * len(found[0]), stream.read())
        package = re.match(r"(?:\s*(?:#.*|---)\n)*?\s*#\s*@package\s+(\S+)", text)
        header: dict[str, Any] = {"package": package and package[1]}
        return ConfigResult(self.provider, f"file://{self.path}", _parsed(text, path), header)


def _parsed(text: str, path: Path) -> DictConfig:
    try:
        root = yaml.compose(UNDECODED.sub("\ufffd", text), yaml.SafeLoader)
        require(isinstance(root, MappingNode | None), f"{path}: this must hold lines of `key: value`")
        config = OmegaConf.create(
            yaml.serialize(_as_meant(root, path), Dumper=yaml.SafeDumper) if root else {}
        )
    except yaml.MarkedYAMLError as error:
        line = f":{error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "; YAML takes spaces, not tabs" * ("'\\t'" in str(error.problem))
        raise MempiError(f"{path}{line}: not valid YAML: {error.problem}{remedy}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise MempiError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from error
    assert isinstance(config, DictConfig)
    return config


def _as_meant(node: Node, path: Path, names: bool = False) -> Node:
    """A copy, since an alias may use one node both as names and as numbers."""
    if isinstance(node, SequenceNode):
        scalars = [item for item in node.value if isinstance(item, ScalarNode)]
        words = any(item.tag == _TAG + "str" and not _DECIMAL.fullmatch(item.value) for item in scalars)
        items = [
            _text(item, path)
            if item in scalars and (names or (words and _is_switch(item)))
            else _as_meant(item, path)
            for item in node.value
        ]
        return SequenceNode(node.tag, items)
    if isinstance(node, MappingNode):
        pairs, seen = [], set()
        for key, value in node.value:
            where = f"{path}:{key.start_mark.line + 1}"
            require(isinstance(key, ScalarNode), f"{where}: a key must be one word")
            require(key.value not in seen or key.value == "<<", f"{where}: {key.value} is given twice")
            seen.add(key.value)
            name = _text(key, path) if _is_switch(key) else _as_meant(key, path)
            pairs.append((name, _as_meant(value, path, key.value in _NAMES)))
        return MappingNode(node.tag, pairs)
    assert isinstance(node, ScalarNode)
    return _scalar(node, path, names)


def _scalar(node: ScalarNode, path: Path, is_name: bool) -> Node:
    is_number = node.tag in (_TAG + "int", _TAG + "float")
    # YAML 1.1 reads 1:30 as 90, 010 as 8, and -.5 as text.
    if (is_name and _is_switch(node)) or (is_number and ":" in node.value):
        return _text(node, path)
    if node.style is None and _DECIMAL.fullmatch(node.value):
        whole = node.value.lstrip("+-").isdecimal()
        return (
            ScalarNode(_TAG + "int", str(int(node.value)))
            if whole
            else ScalarNode(_TAG + "float", node.value)
        )
    _require_legible(node, path)
    return ScalarNode(node.tag, node.value, style=node.style)


def _is_switch(node: Node) -> bool:
    return node.tag == _TAG + "bool" and node.value.lower() in _SWITCHES


def _text(node: ScalarNode, path: Path) -> Node:
    _require_legible(node, path)
    return ScalarNode(_TAG + "str", node.value, style='"')


def _require_legible(node: ScalarNode, path: Path) -> None:
    where = f"{path}:{node.start_mark.line + 1 if node.start_mark else 1}"
    require("\ufffd" not in node.value, f"{where}: {node.value!r} is not UTF-8; save the file as UTF-8")
    require(
        node.style is not None or not node.value.startswith(("“", "”", "‘", "„")),
        f"{where}: {node.value!r} starts with a curly quote; type a plain one",
    )
