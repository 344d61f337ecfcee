import sys

import pytest

from mempi_torch.deploy.export.writing import export_policy
from mempi_torch.runtime.errors import MempiError
from tests.deploy.export.cases import POLICIES

POLICY = POLICIES["hold"]


@pytest.mark.parametrize(("format", "file"), [("python", "arm.py"), ("c", "arm.h"), ("csv", "arm.csv")])
def test_writes_one_file_the_same_each_time(tmp_path, format, file):
    out = tmp_path / "new" / "folder"
    first = export_policy(POLICY, format, str(out), "arm").read_bytes()
    assert export_policy(POLICY, format, out, "arm") == out / file
    assert [(path.name, path.read_bytes()) for path in out.iterdir()] == [(file, first)]


@pytest.mark.parametrize(
    ("format", "name", "message"),
    [
        ("rust", "policy", "one of python, c, onnx, csv"),
        ("c", "../policy", "start with a letter"),
        ("c", "2wheels", "start with a letter"),
        ("c", "arm\n", "start with a letter"),
        ("c", "", "start with a letter"),
        ("python", "class", "is a Python keyword"),
        ("python", "struct", "would hide the standard struct.py"),
    ],
)
def test_refuses_a_bad_format_or_name(tmp_path, format, name, message):
    with pytest.raises(MempiError, match=message):
        export_policy(POLICY, format, tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_says_when_the_folder_cannot_be_written(tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(MempiError, match="cannot write"):
        export_policy(POLICY, "c", tmp_path / "taken")


def test_names_the_onnx_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(MempiError, match=r"\[onnx\]"):
        export_policy(POLICY, "onnx", tmp_path)
