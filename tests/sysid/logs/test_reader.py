import random
from dataclasses import replace

import pytest

from mempi_torch.runtime.errors import MempiError
from mempi_torch.sysid.logs.reader import read_log

HEADER = "episode,step,state,observation,action,reward\n"
LOG = f"""{HEADER}\
1,0,café,0.5,left,-1.25
1,1,hall,10,right,1234.5
1,2,dock,0.5,left,0.125
2,0,hall,10,wait,-3
2,1,café,2.25,left,2e3
"""

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(write):
    return lambda content, **options: read_log(write(content, "log.csv"), **options)


def test_every_field(read):
    log = read(LOG)
    assert log.lengths.tolist() == [3, 2]
    assert log.terminated.tolist() == [False, True]
    assert (log.state_bins.labels, log.states.tolist()) == (("café", "dock", "hall"), [0, 2, 1, 2, 0])
    assert (log.sensor.values, log.observations.tolist()) == ((0.5, 2.25, 10), [0, 2, 0, 2, 1])
    assert (log.actuator.labels, log.actions.tolist()) == (("left", "right", "wait"), [0, 1, 0, 2, 0])
    assert log.rewards.tolist() == [-1.25, 1234.5, 0.125, -3, 2000]


def test_rows_come_in_any_order(read, assert_same):
    rows = LOG.splitlines()[1:]
    for seed in range(10):
        random.Random(seed).shuffle(rows)
        assert_same(read(HEADER + "\n".join(rows)), read(LOG))


def test_steps_may_count_from_one_and_numbers_compare_by_value(read):
    log = read(HEADER + "a,2,1.0,0,-2.5,7\na,1,1,0,2,8\n")
    assert (log.states.tolist(), log.rewards.tolist()) == ([0, 0], [8, 7])
    assert log.actuator.values == (-2.5, 2)


def test_a_terminated_column_overrides_the_lengths(read):
    text = HEADER.replace("\n", ",done\n") + "0,0,0,0,0,1,\n0,1,0,0,0,1,TRUE\n1,0,0,0,0,1,0\n"
    assert read(text, columns={"terminated": "done"}).terminated.tolist() == [True, False]
    with pytest.raises(MempiError, match=":2: episode '0' is terminated here, but has later steps"):
        read(text.replace("1,\n", "1,1\n"), columns={"terminated": "done"})


def test_columns_can_be_renamed_or_shared(read, assert_same):
    assert_same(read(LOG.replace("reward", "Gain (J)"), columns={"reward": "Gain (J)"}), read(LOG))
    log = read(LOG, columns={"state": "observation"})
    assert log.states.tolist() == log.observations.tolist()


def _each_line(change):
    return "".join(f"{change(line)}\n" for line in LOG.splitlines())


SAVED_AS = {
    "utf-8 mark": LOG.encode("utf-8-sig"),
    "utf-16 with tabs": LOG.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": LOG.encode("utf-16-be"),
    "crlf": LOG.replace("\n", "\r\n"),
    "cr": LOG.replace("\n", "\r"),
    "decimal commas": LOG.replace(",", ";").replace(".", ","),
    "grouped digits": LOG.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "spaces": LOG.replace(",", "  "),
    "padded": LOG.replace(",", " , "),
    "header case": LOG.replace(HEADER, HEADER.upper()),
    "blank rows": LOG.replace("\n", "\n\n,,,,,\n"),
    "title": "sep=,\nRuns, by episode\n\n" + LOG,
    "title in a code page": "Café\n".encode("cp1252") + LOG.encode(),
    "joined files": LOG.replace("2,0,", f"\ufeff{HEADER}2,0,"),
    "decomposed accent": LOG.replace("é", "e\u0301", 1),
    "typographic numbers": LOG.replace("-", "\u2212").replace(",10,", ",１０,", 1),
    "units": LOG.replace(HEADER, HEADER + ",,,V,,points\n"),
    "units of pure numbers": LOG.replace(HEADER, HEADER + "1,1,-,[V],-,1/s\n"),
    "units in titles": LOG.replace("reward", "Reward [J]"),
    "a sentence with the titles": "the state observation action and reward of a day\n" + LOG,
    "comments and a fence": "```csv\n" + LOG.replace("2,0,", "# again\n2,0,") + "```\n",
    "terminal colours": LOG.replace("wait", "\x1b[32mwait\x1b[0m"),
    "accountants' negatives": LOG.replace("-1.25", "(1.25)").replace("-3", "3-"),
    "no episode column": _each_line(lambda line: line.partition(",")[2]),
    "no step column": _each_line(lambda line: ",".join(line.split(",")[:1] + line.split(",")[2:])),
    "quoted": _each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "reversed columns": _each_line(lambda line: ",".join(reversed(line.split(",")))),
    "extra columns": _each_line(lambda line: f"note,{line},"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form, read, assert_same):
    log, plain = read(SAVED_AS[form]), read(LOG)
    assert log.sensor.unit == ("V" if form in ("units", "units of pure numbers") else "")
    sensor = replace(log.sensor, unit="")
    assert_same(replace(log, sensor=sensor, sensors=(sensor,)), plain)


def test_a_code_page_must_be_named(read, assert_same):
    with pytest.raises(MempiError, match=r":2: state 'caf\?' .* set env.encoding"):
        read(LOG.encode("cp1252"))
    for encoding in ("cp1252", 1252):
        assert_same(read(LOG.encode("cp1252"), encoding=encoding), read(LOG))


def test_an_ambiguous_decimal_mark_must_be_named(read):
    text = HEADER.replace(",", ";") + "0;0;0;0;0;1.234\n"
    with pytest.raises(MempiError, match=r":2: reward '1\.234' is ambiguous.*env\.decimal"):
        read(text)
    assert read(text, decimal="point").rewards.tolist() == [1.234]
    assert read(text, decimal="comma").rewards.tolist() == [1234]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wait", "Left", ":5: action 'Left' and 'left' differ only in"),
        ("wait", "left.", ":5: action 'left.' and 'left' differ only in"),
        ("wait", "ｌｅｆｔ", "and 'left' differ only in"),
        ("2.25", "about 2", ":6: observation 'about 2' is not a number, so the whole column"),
        ("2.25", "16777217", "float32 cannot hold the observation values"),
    ],
)
def test_likely_slips_are_kept_apart_with_a_warning(old, new, message, read):
    with pytest.warns(UserWarning, match=message):
        log = read(LOG.replace(old, new))
    assert (log.sensor.bins, len(log.actuator.values)) == (3, 3)


def test_a_long_log_with_many_different_rewards(read):
    rewards = [step % 5000 / 8 for step in range(12_000)]
    text = HEADER + "".join(f"0,{step},0,0,0,{reward}\n" for step, reward in enumerate(rewards))
    assert read(text).rewards.tolist() == rewards
    with pytest.raises(MempiError, match=":12002: reward 'nan'"):
        read(text + "0,12000,0,0,0,nan\n")


def test_a_state_id_for_every_row_draws_a_warning(read):
    with pytest.warns(UserWarning, match="state has 1,500 different values in 1,500 rows"):
        read(HEADER + "".join(f"0,{step},{step * 7},0,0,1\n" for step in range(1500)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reward", "gain", ":1: there is no column 'reward' among .*env.columns.reward"),
        ("reward", "reward,reward", ":1: 2 columns are called 'reward'"),
        ("1,2,dock", "1,1,dock", ":4: episode '1' has step 1 twice, here and on line 3"),
        ("1,2,dock", "1,1000000000,dock", ":4: episode '1' jumps from step 1 to 1000000000"),
        ("1,2,dock", "1,1.5,dock", ":4: step '1.5' is not a step number"),
        ("2,0,hall", "2,2,hall", ":6: episode '2' starts at step 1"),
        ("-3", "NaN", ":5: reward 'NaN' is not a finite number"),
        ("-3", "-3,5", ":5: this row has 7 cells, but the header has 6"),
        ("-3", '"-3,5"', ":5: reward '-3,5' does not have the decimal mark '.'"),
        ("2.25", "#N/A", ":6: observation '#N/A' is missing"),
        ("dock", "", ":4: state '' is empty"),
        ("dock", "do\x00ck", ":4: state .* holds a control character"),
        ("dock", '"dock', ":4: this is not valid CSV"),
        (",left,2e3\n", "", ":6: this row has 4 of the header's 6 cells; it is cut short"),
        (LOG, HEADER, "no rows below the header"),
        (LOG, "", "the file is empty"),
        (HEADER, "PK\x03\x04", "this is a workbook"),
    ],
)
def test_faults_are_refused_with_line_and_cause(old, new, message, read):
    with pytest.raises(MempiError, match=message):
        read(LOG.replace(old, new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"gain": "reward"}}, "env.columns.gain is not a column"),
        ({"encoding": "windows"}, "env.encoding=windows is not a known text encoding"),
        ({"decimal": "dot"}, "env.decimal must be point or comma"),
        ({"decimal": [1]}, "env.decimal must be point or comma"),
        ({"columns": 3}, "env.columns must map roles to titles"),
        ({"columns": {"observation": ["a", "b"]}}, "list several in env.sensors"),
        ({"columns": {"done": "over"}}, "no column 'over' .* check env.columns.done"),
        ({"max_gap": 0}, "env.max_gap must be a number of seconds above 0"),
        ({"binning": "no"}, "env.binning must be true or false"),
        ({"sensors": 3}, "env.sensors must list column titles"),
        ({"sensors": {"observation": {"bin": 3}}}, "unknown key env.sensors.observation.bin"),
        ({"sensors": {"observation": {"bins": 0}}}, "bins must be a whole number"),
        ({"sensors": {"observation": {"range": [1]}}}, r"range must be \[low, high\]"),
        ({"sensors": {"action": {"bins": 3}}}, ":2: sensors.action 'left' is not a number"),
        ({"actuators": {"observation": {"levels": 1}}}, "levels as a whole number from 2"),
    ],
)
def test_bad_options(options, message, read):
    with pytest.raises(MempiError, match=message):
        read(LOG, **options)
