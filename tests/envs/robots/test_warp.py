"""MuJoCo Warp's fixed buffers. The tests that run it need the `warp` extra, and first compile it."""

import mujoco
import pytest
import torch

from mempi_torch.envs.robots.engine import buffer_sizes
from tests.envs.robots.files import puck

FEET = "".join(f'<geom type="box" size="0.01 0.01 0.01" pos="{0.03 * k - 0.3} 0 0"/>' for k in range(20))
CENTIPEDE = puck(scene='<geom type="plane" size="0 0 1"/>').replace("<site", f"{FEET}<site")
SETTINGS = {"sensors": {"gyro": {"gyro": "top"}}, "physics_step": 0.005}
STANDING = torch.tensor([[0, 0, 0.0099, 1, *[0] * 9]])


def test_there_is_room_for_all_that_plain_mujoco_finds():
    model = mujoco.MjModel.from_xml_string(CENTIPEDE)
    data, (contacts, rows) = mujoco.MjData(model), buffer_sizes(model)
    data.qpos = STANDING[0, :7]
    mujoco.mj_forward(model, data)
    assert 48 < data.ncon <= contacts and 64 < data.nefc <= rows  # beyond Warp's own defaults


def test_warp_steps_many_contacts_as_plain_mujoco_does(load, generator):
    pytest.importorskip("mujoco_warp")
    plain, warp = (
        load(CENTIPEDE, engine=engine, **SETTINGS).step(STANDING, torch.ones(1, 1), 0, generator)
        for engine in ("mujoco", "warp")
    )
    assert torch.allclose(plain.state, warp.state, atol=1e-3) and not warp.terminated.any()


def test_an_overflow_is_warned_of_and_ends_no_episode(load, generator, monkeypatch):
    pytest.importorskip("mujoco_warp")
    monkeypatch.setattr("mempi_torch.envs.robots.warp_engine.buffer_sizes", lambda _: (48, 64))
    robot = load(CENTIPEDE, engine="warp", **SETTINGS)
    with pytest.warns(UserWarning, match="no room for some contacts"):
        assert not robot.step(STANDING, torch.ones(1, 1), 0, generator).terminated.any()
