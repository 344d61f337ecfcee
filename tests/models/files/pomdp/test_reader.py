import codecs
import random
import tracemalloc

import numpy as np
import pytest

from mempi_torch.models.files import limits
from mempi_torch.models.files.model_file import load_model
from mempi_torch.runtime.errors import MempiError

HEAD = "states: a b c\nactions: go\nobservations: x y\n"
BODY = "T: go identity\nO: go uniform\nR: * : * : * : * 1\n"


def test_every_field(doors, write):
    model = load_model(write(doors))
    assert model.transitions.tolist() == [[[1, 0], [0.125, 0.875]], [[0, 1], [0.5, 0.5]]]
    assert model.observations.tolist() == [[[0.85, 0.15], [0.2, 0.8]], [[0.5, 0.5], [0.5, 0.5]]]
    assert model.rewards.tolist() == [[-1.5, -100], [-1.5, 10]]
    assert model.start.tolist() == [0.25, 0.75]
    assert (model.discount, model.horizon, model.observes_after_action) == (0.95, 20, True)
    assert model.state_names == ("left", "right")
    assert model.interface().sensors[0].labels == ("quiet", "loud", "start")
    assert model.interface().actuators[0].labels == ("listen", "open")


def test_horizon_and_discount_can_be_overridden(doors, write):
    model = load_model(write(doors), horizon=3, discount=0)
    assert (model.horizon, model.discount) == (3, 0)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: b", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: a c", [0.5, 0, 0.5]),
        ("start: 2.5e-1 .25 5E-1", [0.25, 0.25, 0.5]),
        ("start include: 0 b", [0.5, 0.5, 0]),
        ("start exclude: a", [0, 0.5, 0.5]),
    ],
)
def test_start_forms(line, expected, write):
    assert load_model(write(f"{line}\n{HEAD}{BODY}")).start.tolist() == expected


def test_reset_goes_to_the_start_distribution(write):
    model = load_model(write(f"{HEAD}start: 0.5 0 0.5\n{BODY}T: go : b reset\n"))
    assert model.transitions[:, 0].tolist() == [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]


def test_costs_are_negated(write):
    assert load_model(write(f"values: cost\n{HEAD}{BODY}")).rewards.tolist() == [[-1]] * 3


def test_digits_as_names_take_precedence_over_positions(write):
    text = "states: 1 2 3 actions: 1 observations: 1 T: 0 identity O: 0 uniform R: 0 : 1 : * : * : 7.\n"
    assert load_model(write(text)).rewards.tolist() == [[7], [0], [0]]


def test_a_file_without_observations_is_fully_observed(write):
    model = load_model(write("states: a b actions: 1 T: 0 uniform R: 0 : a : b 4 R: 0 : b 2 6\n", "m.mdp"))
    assert model.observations.tolist() == [[[1, 0], [0, 1]]]
    assert model.rewards.tolist() == [[2], [4]]
    assert model.observation_names == ("a", "b")


def _random_entries(rng, letter, shape):
    """Entries of every form, overwriting one another, and the full array that they describe."""
    full, lines = np.zeros(shape), []

    def add(indices, values, text=None):
        full[tuple(slice(None) if index == "*" else index for index in indices)] = values
        text = text or " ".join(map(repr, np.ravel(values).tolist()))
        lines.append(f"{letter}: {' : '.join(map(str, indices))} {text}")

    for _ in range(rng.integers(1, 12)):
        free = rng.integers(3)
        indices = ["*" if rng.random() < 0.3 else int(rng.integers(n)) for n in shape[: len(shape) - free]]
        if letter == "T" and free == 2 and rng.random() < 0.5:
            add(indices, np.eye(shape[-1]), "identity")
        else:
            block = shape[len(shape) - free :]
            add(indices, rng.random(block) * (rng.random(block) < 0.5) / shape[-1])
    if letter != "R":
        for row in np.ndindex(shape[:2]):
            if full[row].sum() > 1:
                add(row, 0.0, "0 " * shape[-1])
            column = int(rng.integers(shape[-1]))
            add((*row, column), np.clip(1 - np.delete(full[row], column).sum(), 0, 1))
    return full, lines


@pytest.mark.parametrize("sparse_fraction", [0.0, 1.0], ids=["dense", "sparse"])
def test_overlapping_entries_equal_a_full_array_written_in_order(sparse_fraction, write, monkeypatch):
    monkeypatch.setattr("mempi_torch.models.files.pomdp.arrays.SPARSE_FRACTION", sparse_fraction)
    monkeypatch.setattr(limits, "BLOCK_CELLS", 7)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        actions, states, width = rng.integers(1, 5, 3).tolist()
        moves, t_lines = _random_entries(rng, "T", (actions, states, states))
        sights, o_lines = _random_entries(rng, "O", (actions, states, width))
        rewards, r_lines = _random_entries(rng, "R", (actions, states, states, width))
        head = f"states: {states} actions: {actions} observations: {width}"
        model = load_model(write("\n".join([head, *t_lines, *o_lines, *r_lines, ""])))
        np.testing.assert_allclose(model.transitions.to_dense(), moves.swapaxes(0, 1), atol=1e-12)
        np.testing.assert_allclose(model.observations, sights, atol=1e-12)
        expected = np.einsum("asn,ano,asno->sa", moves, sights, rewards)
        np.testing.assert_allclose(model.rewards, expected, atol=1e-12)


def test_wildcards_are_not_expanded(write):
    """S×A×S×O would be 26 GB here, and S×A×S 13 GB."""
    text = "states: 20000 actions: 4 observations: 2 T: * identity O: * uniform R: * : * : * : 1 8\n"
    tracemalloc.start()
    try:
        model = load_model(write(text))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.transitions.is_sparse and bool((model.rewards == 4).all())
    assert peak < 100e6


def test_rows_a_little_off_are_renormalised_with_one_warning(doors, write):
    text = doors.replace("0.85 0.15", "0.85 0.154").replace("0.5 0.5", "0.5 0.499")
    with pytest.warns(UserWarning, match=r":13: O: listen: left sums to 1.004, the worst of 2") as caught:
        model = load_model(write(text))
    assert len(caught) == 1
    assert model.observations[0, 0].tolist() == pytest.approx([0.85 / 1.004, 0.154 / 1.004])


@pytest.mark.filterwarnings("error")
def test_rounded_rows_are_renormalised_silently(doors, write):
    model = load_model(write(doors.replace("0.85 0.15", "0.85 0.150001")))
    assert float(model.observations[0, 0].sum()) == pytest.approx(1, abs=1e-15)


SAVED_AS = {
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page in a comment": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: text.replace("\n", "\n \n"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "letter case": lambda text: text.replace("states", "STATES").replace("R: open", "r: Open"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form, doors, write, assert_same):
    assert_same(load_model(write(SAVED_AS[form](doors), "other.POMDP")), load_model(write(doors)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2 0.8", "0.3 0.8", ":14: O: listen: right sums to 1.10"),
        ("0.25 0.75", "0.25 0.25", ":7: start sums to 0.50"),
        ("0.25 0.75", "0.25 0.25 0.5", ":7: start has 3 probabilities for 2 states"),
        ("0.2 0.8", "nan 0.8", ":14: 'nan' is NaN"),
        ("-100", "-1e999", ":17: '-1e999' is NaN or infinite"),
        ("0.2 0.8", "-0.2 1.2", ":14: the probability '-0.2' is negative"),
        ("0.2 0.8", "0,2;0,8", ":14: '0,2;0,8' is not a number; use a decimal point"),
        ("0.2 0.8", "0.2", ":14: this entry needs 4 numbers, but has 3"),
        ("0.2 0.8", "0.2 0.8 0", ":14: '0' is one number too many"),
        ("open : left", "open : middle", ":17: R: there is no state 'middle'"),
        ("open : left", "open : 2", ":17: R: there is no state '2'"),
        ("left right", "left left", ":4: states: 'left' is listed twice"),
        ("left right", "left, right", ":4: states: 'left,': separate names by spaces"),
        ("left right", "1000000000", ":4: 1,000,000,000 states are more than the limit of 1,000,000"),
        ("left right", "1e9", ":4: the number of states must be 1 or more, in plain digits"),
        ("0.95", "1.5", ":2: the discount is 1.5"),
        ("reward", "profit", ":3: values must be reward or cost"),
        ("values: reward", "discount: 1", ":3: discount is given a second time"),
        ("# Two doors in a café: listen,", "Two doors", ":1: .* a title or comment needs a '#'"),
        ("O: open uniform\n", "", "O: open: left has no entry"),
        ("actions: listen open\n", "", ":7: declare 'actions:'"),
    ],
)
def test_faults_are_refused_with_line_and_cause(old, new, message, doors, write):
    with pytest.raises(MempiError, match=message):
        load_model(write(doors.replace(old, new)))


def test_a_name_in_a_code_page_is_not_guessed(doors, write):
    with pytest.raises(MempiError, match=r":6: byte 0xE9 is not UTF-8"):
        load_model(write(doors.replace("quiet", "léger").encode("cp1252")))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ((1_000_000, 6, 1), "6,000,000 state-action pairs"),
        ((100_000, 2, 1000), "200,000,000 observation probabilities"),
        ((100_000, 1, 1), "10,000,000,000 nonzero transition probabilities"),
    ],
)
def test_short_files_that_describe_huge_models_are_refused(sizes, message, write):
    text = "states: {} actions: {} observations: {} T: * uniform O: * uniform R: * : * : * : * 1"
    with pytest.raises(MempiError, match=message):
        load_model(write(text.format(*sizes)))


def test_every_cut_before_the_first_reward_is_refused(doors, write):
    for length in range(doors.index("-1.5") + 2):
        with pytest.raises(MempiError):
            load_model(write(doors[:length]))


def test_a_cut_inside_the_last_number_draws_a_warning(doors, write):
    with pytest.warns(UserWarning, match=":18: the last line has no line end, so the file may be cut short"):
        load_model(write(doors.removesuffix("0\n")))


def test_the_order_of_the_preamble_is_free(doors, write, assert_same):
    lines = doors.split("\n")
    preamble = lines[1:7]
    for seed in range(10):
        random.Random(seed).shuffle(preamble)
        assert_same(load_model(write("\n".join(preamble + lines[7:]), "b.pomdp")), load_model(write(doors)))
