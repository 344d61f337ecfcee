"""Logs as rigs write them: other titles, clocks of all kinds, and MATLAB files."""

import struct

import numpy as np
import pytest
from scipy.io import savemat

from mempi_torch import MempiError, read_log
from mempi_torch.sysid.logs.robot_log import read_robot_log


@pytest.mark.parametrize(
    ("text", "clock", "period", "time"),
    [
        ("t,y\n0,1\n0.002,2\n0.004,3", "t", None, [0, 0.002, 0.004]),
        ("tout,y\n0,1\n2,2\n4,3", "tout", None, [0, 2, 4]),
        ("ts,y\n0,1\n2,2\n4,3", "ts", 2, [0, 2, 4]),
        ('"y","Ts",\n1,4,\n2,,\n3,,', "Ts", 4, None),
        ("y,Ts\n1,4\n2\n3", "Ts", 4, None),
        ("dt (ms);y\n2,5;1\n2,5;2\n2,5;3", "dt (ms)", 0.0025, None),
        ("y,fs\n1,200\n2,\n3,", "fs", 0.005, None),
        ("Ts,time,y\n9,0,1\n,2,2\n,4,3", "time", 2, [0, 2, 4]),
        ("T,y\n21.5,1\n21.7,2\n21.4,3", "", None, None),  # a temperature
        ("y\n1\n2\n3", "", None, None),
    ],
)
def test_the_clock_is_known_by_its_title_and_its_values(write, text, clock, period, time):
    log = read_robot_log(write(text, "log.csv"), ["y"])
    assert (log.clock, log.period, log.columns["y"].tolist()) == (clock, period, [1, 2, 3])
    assert (None if log.time is None else log.time.tolist()) == time


@pytest.mark.parametrize(
    ("titles", "values", "unit"),
    [
        ("Alpha", [90, 180], "deg"),
        ("-alpha", [-90, -180], ""),
        ("alpha*0.5-45", [0, 45], ""),
        ("-alpha * -1e-1 + .5", [9.5, 18.5], ""),
        ("enc-1", [7, 8], ""),
        ("-x", [3, 4], ""),
        (["phi", "enc-1*2"], [14, 16], ""),
    ],
)
def test_a_column_by_another_title_with_a_factor_and_an_offset(write, titles, values, unit):
    path = write("note\nalpha (deg),enc-1,-x,x\n90,7,3,5\n180,8,4,6", "log.csv")
    log = read_robot_log(path, ["pole"], {"pole": titles})
    assert (log.columns["pole"].tolist(), log.units["pole"]) == (values, unit)


def test_one_sensor_is_enough_but_a_named_column_must_be_there(write):
    path = write("a,u\n1,2\n3,4", "log.csv")
    assert list(read_robot_log(path, ["u"], any_of=["b", "a"]).columns) == ["a", "u"]
    with pytest.raises(MempiError, match=r"no column 'b' among 'a', 'u'; say which is b, with --column b="):
        read_robot_log(path, ["u"], any_of=["b", "c"])
    with pytest.raises(MempiError, match="no column 'beta'"):
        read_robot_log(path, ["u"], {"b": "beta"}, any_of=["b", "a"])


Y, U = np.array([0.1, 1 / 3, -2e-9]), np.array([1, 0, -1], np.int16)


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"y": Y[:, None], "u": U, "Ts": 0.5, "gains": np.ones(7), "who": "me"}, {}),
        ({"log": {"time": [0, 0.5, 1], "y": Y, "u": U}}, {}),
        ({"a": {"y": Y, "u": U}, "b": {"y": 2 * Y}, "fs": 2}, {"y": "a.y"}),
        ({"data": np.column_stack([U, Y]), "Ts": 0.5}, {"y": "data.2", "u": "data.1"}),
        ({"out": {"rows": np.stack([U, Y])}, "Ts": 0.5}, {"y": "rows.2", "u": "out.rows.1"}),
    ],
)
def test_a_matlab_file(tmp_path, variables, columns):
    savemat(tmp_path / "log.mat", variables, do_compression=True)
    log = read_robot_log(tmp_path / "log.mat", ["y", "u"], columns)
    assert (log.columns["y"].tolist(), log.columns["u"].tolist(), log.period) == (Y.tolist(), U.tolist(), 0.5)


@pytest.mark.parametrize(
    ("variables", "change", "message"),
    [
        ({"y": Y, "u": U[:2]}, bytes, "the signals differ in length: y has 3, u has 2"),
        ({"y": "words"}, bytes, "holds no numeric vector"),
        ({"y": Y, "v": U}, bytes, "no column 'u' among 'y', 'v'"),
        ({"y": Y, "u": U}, lambda data: data[:150], "damaged or cut short"),
        ({"y": Y, "u": U}, lambda data: data[:124] + b"\0\2" + data[126:], r"7\.3 .* save\(FILE, '-v7'\)"),
    ],
)
def test_a_matlab_file_that_cannot_serve(tmp_path, variables, change, message):
    savemat(path := tmp_path / "log.mat", variables)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(MempiError, match=message):
        read_robot_log(path, ["y", "u"])


@pytest.mark.parametrize("order", ["<", ">"])
def test_matlab_s_version_4_in_either_byte_order(order, write):
    def matrix(name, values):
        head = struct.pack(f"{order}5i", 1000 * (order == ">"), len(values), 1, 0, len(name) + 1)
        return head + name + b"\0" + struct.pack(f"{order}{len(values)}d", *values)

    content = matrix(b"y", Y) + matrix(b"u", U) + matrix(b"Ts", [0.5])
    log = read_robot_log(write(content, "log.dat"), ["y", "u"])
    assert (log.columns["y"].tolist(), log.columns["u"].tolist(), log.period) == (Y.tolist(), U.tolist(), 0.5)
    with pytest.raises(MempiError, match="MATLAB file is damaged or cut short"):
        read_robot_log(write(content[:30], "cut.mat"), ["y", "u"])


def struct_array(elements):
    return np.array([tuple(one.values()) for one in elements], [(key, object) for key in elements[0]])


def test_a_struct_array_with_an_element_for_each_row(tmp_path):
    rows = [{"time": k / 10, "x": [k, -k], "motor": {"u": k % 3}, "mode": "run"} for k in range(100)]
    rows[70]["x"] = []
    savemat(tmp_path / "log.mat", {"log": struct_array(rows)})
    with pytest.warns(UserWarning, match="x.2 'nan' .* the row is left out"):
        log = read_robot_log(tmp_path / "log.mat", ["y", "u"], {"y": "x.2"})
    kept = [*range(70), *range(71, 100)]
    assert (log.columns["y"].tolist(), log.columns["u"].tolist()) == (
        [-k for k in kept],
        [k % 3 for k in kept],
    )
    assert (log.lengths.tolist(), log.period) == ([70, 29], pytest.approx(0.1))


def test_a_struct_array_with_an_element_for_each_signal(tmp_path):
    signals = struct_array([{"values": Y, "dimensions": 1}, {"values": U, "dimensions": 1}])
    savemat(tmp_path / "log.mat", {"signals": signals})
    log = read_robot_log(tmp_path / "log.mat", ["y", "u"], {"y": "signals.1.values", "u": "signals.2.values"})
    assert (log.columns["y"].tolist(), log.columns["u"].tolist()) == (Y.tolist(), U.tolist())


OCTAVE_TEXT = "# Created by Octave 8.4.0\n# name: y\n# type: matrix\n# rows: 2\n# columns: 1\n 1\n 2\n"


@pytest.mark.parametrize("content", [OCTAVE_TEXT, OCTAVE_TEXT.replace("\n", "\r\n"), "Octave-1-L\0\1\0\0\0y"])
@pytest.mark.parametrize("name", ["log.mat", "log.txt"])
def test_octave_s_own_formats_are_named(content, name, write):
    with pytest.raises(MempiError, match=r"Octave's own format is not supported; .* save\('-v7', FILE\)"):
        read_robot_log(write(content, name), ["y"])
    with pytest.raises(MempiError, match="this is a file in Octave's format"):
        read_log(write(content, name))
