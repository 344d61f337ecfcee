import shutil
from dataclasses import replace

import pytest

from benchmarks.export import portability
from mempi_torch import Actuator, Sensor
from tests.deploy.export.cases import random_policy
from tests.deploy.export.trees import FILTERED, robot_sized


@pytest.mark.parametrize("processor", portability.COMPILERS)
def test_the_header_compiles_without_a_warning(tmp_path, processor):
    compiler = portability.COMPILERS[processor]
    if not shutil.which(compiler[0]):
        pytest.skip(f"needs {compiler[0]}")
    policy = replace(FILTERED["filters"][0], envelope=[None, (-3, 3), (350, 370), None])
    assert portability.complaints(policy, compiler, tmp_path) == ""


@pytest.mark.skipif(not shutil.which("micropython"), reason="needs micropython")
def test_256_cells_or_a_grid_of_100_000_fit_a_micropython_heap_of_64_kb(tmp_path):
    grid = random_policy([Sensor.uniform("x", 0, 1, 200)], [Actuator("on", [0, 1])], stages=500)
    for policy in (robot_sized()[0], grid):
        assert portability.smallest_heap(policy, tmp_path, range(16, 65, 48)) == 64
