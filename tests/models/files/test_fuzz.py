"""Damaged files give a valid result or a one-line MempiError, and nothing else."""

import io
import random
import re
import zipfile

import pytest
import torch

from mempi_torch.models.files.model_file import load_model, save_model
from mempi_torch.runtime.errors import MempiError
from mempi_torch.sysid.logs.reader import read_log

CASES = 500
TOKENS = (
    b"T O R T: O: R: : * # start start: include exclude: uniform identity reset states: actions: "
    b"observations: values: cost discount: left open 0 1 2 3 -1 0.5 1. 1e308 1e999 nan 1000000000 0,5 "
    b"\" , ; { } ( ) ' true step \x00 \xff \xef\xbb\xbf \xc2\xb2"
)
WORDS = [*TOKENS.split(b" "), b"\n", b"\r", b"\t", b" ", b"9" * 5000]
LOG = (
    b"episode,step,state,observation,action,reward,terminated\n"
    b'0,0,a,0.5,1,-1.5,0\n0,1,"b c",2,0,1e3,1\n1,0,a,2,1,4,0\n'
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def mutated(content, rng):
    for _ in range(rng.randint(1, 3)):
        pieces = re.split(rb"([\s,])", content)
        at, byte = rng.randrange(len(pieces)), rng.randrange(len(content) + 1)
        match rng.randrange(7):
            case 0:
                pieces[at] = rng.choice(WORDS)
            case 1:
                pieces.insert(at, rng.choice(WORDS) + b" ")
            case 2:
                del pieces[at : at + rng.randint(1, 8)]
            case 3:
                pieces[at] = rng.choice(pieces)
            case 4:
                pieces.insert(at, rng.choice(content.split(b"\n")) + b"\n")
            case 5:
                pieces = [content[:byte], rng.randbytes(1), content[byte + 1 :]]
            case _:
                pieces = [content[:byte]]
        content = b"".join(pieces)
    return content


def with_a_mutated_member(content, rng):
    """A sound zip file, so that the damage gets past the checksums and reaches the array reader."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        chosen = rng.choice(source.namelist())
        for name in source.namelist():
            target.writestr(name, mutated(source.read(name), rng) if name == chosen else source.read(name))
    return result.getvalue()


def survivors(read, paths):
    """What `read` accepts. Both outcomes must occur, or the damage is too light or too heavy to test much."""
    accepted, refused = [], 0
    for path in paths:
        try:
            accepted.append(read(path))
        except MempiError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            refused += 1
    assert accepted and refused
    return accepted


def assert_valid(model):
    for rows in (model.transitions.to_dense(), model.observations, model.start):
        assert bool((rows >= 0).all()) and float((rows.sum(-1) - 1).abs().max()) < 1e-9
    assert bool(torch.isfinite(model.rewards).all())


def test_pomdp(doors, write, tmp_path):
    save_model(load_model(write(doors)), tmp_path / "saved.pomdp")
    seeds = [
        doors.encode(),
        (tmp_path / "saved.pomdp").read_bytes(),
        b"states: 3 actions: 2\nstart exclude: 1\nT: * identity\nT: 1 : 2 reset\nR: 0 : 1 1 2 3\n",
    ]
    rng = random.Random(0)
    for model in survivors(load_model, (write(mutated(rng.choice(seeds), rng)) for _ in range(2 * CASES))):
        assert_valid(model)


@pytest.mark.parametrize("damage", [mutated, with_a_mutated_member])
def test_npz(damage, doors, write, tmp_path):
    save_model(load_model(write(doors)), tmp_path / "saved.npz")
    content, rng = (tmp_path / "saved.npz").read_bytes(), random.Random(1)
    for model in survivors(load_model, (write(damage(content, rng), "m.npz") for _ in range(CASES // 4))):
        assert_valid(model)


def test_robot_log(write):
    rng = random.Random(3)
    rows = "".join(f"{k * 20},{k / 7:.2f},{'ab'[k % 2]},{k % 3},-1,{k == 4:d}\n" for k in range(8))
    content = f"time,x,mode,u,reward,done\nms,m,,V,,\n{rows}".encode()
    paths = (write(mutated(content, rng), "log.csv") for _ in range(CASES // 2))
    for log in survivors(lambda path: read_log(path, sensors=["x", "mode"], actuators=["u"]), paths):
        assert int(log.lengths.sum()) == len(log.rewards) and bool(torch.isfinite(log.rewards).all())
        assert int(log.lengths.min()) > 0 and int(log.observations.max()) < log.interface().observations


def test_csv(write):
    rng = random.Random(2)
    for log in survivors(read_log, (write(mutated(LOG, rng), "log.csv") for _ in range(CASES))):
        assert int(log.lengths.sum()) == len(log.rewards) and bool(torch.isfinite(log.rewards).all())
        assert int(log.observations.max()) + 1 == log.sensor.bins
