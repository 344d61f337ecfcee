from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mempi_torch.models.files.model_file import load_model, save_model
from mempi_torch.models.model import Model
from mempi_torch.runtime.errors import MempiError

AWKWARD_NAMES = ["a", "A", "b-2", "T", "start", "uniform", "*", "0", "1", "1e5", "nan", "a b", "#", ":", "é"]
NAMES = st.sampled_from(AWKWARD_NAMES) | st.text(st.characters(min_codepoint=1), max_size=4)
ROUND_TRIPS = settings(max_examples=35, deadline=None, derandomize=True, database=None)


@st.composite
def models(draw, fits_pomdp):
    states, actions, width, horizon = (draw(st.integers(1, 6)) for _ in range(4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    density = draw(st.sampled_from([0.0, 0.3, 1.0]))
    after_action = fits_pomdp or draw(st.booleans())

    def stages():
        return () if fits_pomdp or draw(st.booleans()) else (horizon,)

    def rows(*shape):
        weights = rng.random(shape) ** 20 * (rng.random(shape) < density)
        weights += np.eye(shape[-1])[rng.integers(shape[-1], size=shape[:-1])]
        return torch.from_numpy(weights / weights.sum(-1, keepdims=True))

    def numbers(*shape):
        pool = draw(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4))
        return torch.from_numpy(rng.choice(pool, shape))

    def names(count):
        return tuple(draw(st.just([]) | st.lists(NAMES, min_size=count, max_size=count, unique=True)))

    transitions = rows(*stages(), states, actions, states)
    return Model(
        transitions.to_sparse() if transitions.ndim == 3 and draw(st.booleans()) else transitions,
        rows(actions, states, width) if after_action else rows(*stages(), states, width),
        numbers(*stages(), states, actions),
        rows(states),
        horizon,
        terminal=None if fits_pomdp or draw(st.booleans()) else numbers(states),
        discount=draw(st.floats(0, 1)),
        observes_after_action=after_action,
        state_names=names(states),
        action_names=names(actions),
        observation_names=names(width),
    )


@ROUND_TRIPS
@given(model=models(fits_pomdp=True))
def test_pomdp_round_trip(model, tmp_path_factory, assert_same):
    path = tmp_path_factory.getbasetemp() / "round-trip.pomdp"
    save_model(model, path)
    assert_same(load_model(path), model)


@ROUND_TRIPS
@given(model=models(fits_pomdp=False))
def test_npz_round_trip(model, tmp_path_factory, assert_same):
    path = tmp_path_factory.getbasetemp() / "round-trip.npz"
    save_model(model, path)
    assert_same(load_model(path), model)


def test_a_large_sparse_model_stays_sparse_in_npz(write, tmp_path):
    entries = "T: 0 identity T: 1 : * : 7 1 O: * uniform R: * : * : * : * 1\n"
    model = load_model(write(f"states: 5000 actions: 2 observations: 1 {entries}"))
    save_model(model, tmp_path / "sparse.npz")
    again = load_model(tmp_path / "sparse.npz").transitions
    assert torch.equal(again.indices(), model.transitions.indices())
    assert torch.equal(again.values(), model.transitions.values())


def test_a_saved_pomdp_file_shows_any_cut(doors, write, tmp_path):
    save_model(load_model(write(doors)), tmp_path / "saved.pomdp")
    text = (tmp_path / "saved.pomdp").read_text().rstrip()
    for length in range(len(text)):
        with pytest.raises(MempiError, match="cut short"):
            load_model(write(text[:length]))


def test_a_saved_pomdp_file_survives_an_editor(doors, write, tmp_path, assert_same):
    model = load_model(write(doors), horizon=7)
    save_model(model, tmp_path / "saved.pomdp")
    text = (tmp_path / "saved.pomdp").read_text()
    assert_same(load_model(write(text.replace(" ", "\u00a0").replace("\n", " \r\n").encode("utf-16"))), model)
    with pytest.raises(MempiError, match="format_version is 2"):
        load_model(write(text.replace('"format_version": 1', '"format_version": 2')))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": torch.ones(2)}, "cannot express a terminal value; save this model as .npz"),
        ({"rewards": torch.ones(20, 2, 2)}, "cannot express a stage axis"),
        ({"observations": torch.eye(2), "observes_after_action": False}, "before the first action"),
        ({"start": torch.ones(2)}, "start sums to 2.00"),
        ({"rewards": torch.full((2, 2), torch.nan)}, r"rewards\[0, 0\] is nan"),
        ({"state_names": ("a",)}, "state_names must be 2 different strings"),
    ],
)
def test_a_refused_save_leaves_the_old_file(changes, message, doors, write):
    path = write(doors)
    with pytest.raises(MempiError, match=message):
        save_model(replace(load_model(path), **changes), path)
    assert path.read_bytes() == doors.encode()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("absent.pomdp", {}, "no such file"),
        ("episodes.csv", {}, "for logged episodes use env=log"),
        ("model.pomdp", {"horizon": 0}, "horizon must be at least 1"),
        ("model.pomdp", {"horizon": 2.5}, "horizon must be a whole number"),
        ("model.pomdp", {"discount": "high"}, "discount must be a number"),
    ],
)
def test_bad_arguments(name, options, message, doors, write):
    with pytest.raises(MempiError, match=message):
        load_model(write(doors).with_name(name), **options)


@pytest.mark.parametrize(
    ("name", "text", "called"),
    [
        ("rocks.pomdpx", "", "a POMDPX"),
        ("rocks.xml", '<?xml version="1.0"?>\n<pomdpx version="1.0">', "a POMDPX"),
        ("rocks.pomdp", '<?xml version="1.0"?>\n<pomdpx version="1.0">', "a POMDPX"),
        ("grid.prism", "", "a PRISM"),
        ("grid.pomdp", "// a grid\npomdp\nobservables o endobservables\n", "a PRISM"),
        ("grid.txt", "mdp\nmodule grid\n", "a PRISM"),
        ("team.dpomdp", "agents: 2\n", "a Dec-POMDP"),
    ],
)
def test_another_tools_format_is_named(name, text, called, write):
    with pytest.raises(MempiError, match=rf"this is {called} .*not supported.*\.pomdp.*\.npz"):
        load_model(write(text, name))
