from contextlib import closing

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch.runtime.errors import MempiError
from mempi_torch.sysid.logs.reader import read_log
from mempi_torch.sysid.logs.writer import LogWriter

INDEX = st.integers(0, 2**24)
STEP = st.tuples(INDEX, INDEX, INDEX, st.floats(allow_nan=False, allow_infinity=False))
EPISODE = st.tuples(st.lists(STEP, min_size=1, max_size=4), st.booleans())


def write_rows(writer, rows):
    types = [torch.int64] * 5 + [torch.float64, torch.bool]
    columns = zip(*rows, strict=True)
    writer.write(*(torch.tensor(column, dtype=kind) for column, kind in zip(columns, types, strict=True)))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(episodes=st.lists(EPISODE, min_size=1, max_size=12), data=st.data())
def test_round_trip_in_any_row_order(episodes, data, tmp_path_factory):
    rows = [
        (episode, step, *values, ended and step == len(steps) - 1)
        for episode, (steps, ended) in enumerate(episodes)
        for step, values in enumerate(steps)
    ]
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    with closing(LogWriter(path)) as writer:
        write_rows(writer, data.draw(st.permutations(rows)))
    log = read_log(path)
    assert log.lengths.tolist() == [len(steps) for steps, _ in episodes]
    assert log.terminated.tolist() == [ended for _, ended in episodes]
    assert [log.state_bins.values[k] for k in log.states] == [row[2] for row in rows]
    assert [log.sensor.values[k] for k in log.observations] == [row[3] for row in rows]
    assert [log.actuator.values[k] for k in log.actions] == [row[4] for row in rows]
    assert log.rewards.tolist() == [row[5] for row in rows]


def test_resuming_drops_the_rows_written_after_the_kept_size(tmp_path):
    path = tmp_path / "rollouts.csv"
    with closing(LogWriter(path)) as writer:
        write_rows(writer, [(0, 0, 0, 0, 0, 1.0, False)])
        size = writer.flush()
        write_rows(writer, [(1, 0, 0, 0, 0, 2.0, False)])
    with closing(LogWriter(path, keep_bytes=size)) as writer:
        assert writer.flush() == size
        write_rows(writer, [(1, 0, 0, 0, 0, 3.0, False)])
    assert read_log(path).rewards.tolist() == [1, 3]
    with pytest.raises(MempiError, match="the file has changed"):
        LogWriter(path, keep_bytes=10 * size)
    with pytest.raises(MempiError, match="are gone"):
        LogWriter(tmp_path / "absent.csv", keep_bytes=size)


def test_columns_of_the_wrong_shape_or_type_are_refused(tmp_path):
    index = torch.zeros(2, dtype=torch.int64)
    with closing(LogWriter(tmp_path / "rollouts.csv")) as writer:
        with pytest.raises(MempiError, match=r"must all be \[N\]"):
            writer.write(*[index] * 6, index[:1])
        with pytest.raises(MempiError, match="must be integer tensors"):
            writer.write(index.float(), *[index] * 6)
