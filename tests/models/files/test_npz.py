import io
import zipfile

import numpy as np
import pytest

from mempi_torch.models.files.model_file import load_model
from mempi_torch.runtime.errors import MempiError

ARRAYS = {
    "transitions": np.array([[[1, 0], [0.25, 0.75], [0, 1]], [[0.5, 0.5], [0, 1], [1, 0]]]),
    "observations": np.array([[0.75, 0.25], [0, 1]]),
    "rewards": np.array([[1.0, 2, 3], [4, 5, -6]]),
    "start": np.array([0.5, 0.5]),
}


@pytest.fixture
def saved(tmp_path):
    def save(**changes):
        arrays = {name: array for name, array in (ARRAYS | changes).items() if array is not None}
        np.savez(tmp_path / "model.npz", **arrays)
        return tmp_path / "model.npz"

    return save


@pytest.mark.parametrize(
    "convert", [np.asarray, np.asfortranarray, np.float32, lambda array: array.astype(">f8")]
)
def test_any_layout_and_precision(convert, saved):
    model = load_model(saved(**{name: convert(array) for name, array in ARRAYS.items()}))
    for name, array in ARRAYS.items():
        assert getattr(model, name).tolist() == array.tolist()
    assert (model.horizon, model.discount, model.terminal) == (20, 1, None)
    assert not model.observes_after_action


def test_names_in_another_letter_case(saved):
    assert load_model(saved(start=None, Start=[0, 1])).start.tolist() == [0, 1]


def test_a_stage_axis_fixes_the_horizon(saved):
    path = saved(rewards=np.stack([ARRAYS["rewards"]] * 4))
    assert load_model(path).horizon == load_model(path, horizon=4).horizon == 4
    with pytest.raises(MempiError, match="fixes the horizon at 4, but horizon=5"):
        load_model(path, horizon=5)


def test_one_warning_covers_inexact_rows_and_a_misspelt_array(saved):
    with pytest.warns(UserWarning, match=r"start sums to 1\.005.*'terminals'") as caught:
        model = load_model(saved(start=[0.5, 0.505], terminals=[1, 2]))
    assert len(caught) == 1
    assert model.start.tolist() == pytest.approx([0.5 / 1.005, 0.505 / 1.005])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, "there is no array 'start'"),
        ({"start": [np.nan, 1]}, r"start\[0\] is nan"),
        ({"start": [-0.5, 1.5]}, r"start\[0\] is -0.5"),
        ({"start": [1j, 1]}, "start has dtype complex128"),
        ({"terminal": [0, np.inf]}, r"terminal\[1\] is inf"),
        ({"observations": [[1, 0], [0.5, 0.6]]}, r"observations\[1\] sums to 1.10"),
        ({"rewards": np.zeros((3, 2))}, r"rewards has shape \(3, 2\)"),
        ({"transitions": ARRAYS["transitions"].swapaxes(0, 1)}, r"transitions has shape \(3, 2, 2\)"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"discount": np.nan}, "discount must be from 0 to 1"),
        ({"state_names": ["a", "a"]}, "state_names must hold 2 different names"),
        ({"format_version": 2}, "format_version is 2, but this release reads version 1"),
        ({"transition_values": [1.0]}, "both transitions and transition_values"),
        (
            {"transitions": None, "transition_values": [1.0], "transition_indices": [[0], [3], [0]]},
            "in range and once",
        ),
    ],
)
def test_faults_are_refused_with_their_cause(changes, message, saved):
    with pytest.raises(MempiError, match=message):
        load_model(saved(**changes))


def test_nothing_is_unpickled(saved, tmp_path):
    marker = tmp_path / "unpickled"

    class LeavesMarker:
        def __reduce__(self):
            return marker.touch, ()

    with pytest.raises(MempiError, match="start holds pickled objects"):
        load_model(saved(start=np.array([LeavesMarker(), LeavesMarker()])))
    assert not marker.exists()


@pytest.mark.parametrize(("states", "message"), [(10**9, "more than the limit"), (5000, "cut short")])
def test_a_header_is_checked_before_its_data_is_read(states, message, saved):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (states, 3, states)}
    )
    path = saved(transitions=None)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("transitions.npy", header.getvalue())
    with pytest.raises(MempiError, match=message):
        load_model(path)


def test_a_file_cut_short_is_refused(saved, write):
    content = saved().read_bytes()
    for length in range(0, len(content), 13):
        with pytest.raises(MempiError, match="cut short"):
            load_model(write(content[:length], "cut.npz"))
