"""A pytest plugin that spares the tests some work that libraries repeat. It changes no result."""

import gc
from functools import cache

import pytest
from hydra._internal.hydra import Hydra
from omegaconf import base


@pytest.fixture(scope="session", autouse=True)
def without_repeated_work():
    real_mode = Hydra.get_mode

    def mode(hydra, config_name, overrides):
        """Hydra composes the whole config an extra time, only to see whether `hydra.mode` is set."""
        return real_mode(hydra, config_name, overrides) if "hydra.mode" in str(overrides) else None

    gc.freeze()  # the collector then skips all that importing torch and the tests made
    gc.set_threshold(20_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hydra, "get_mode", mode)
        patch.setattr(base, "parse", cache(base.parse))  # of each ${...}
        yield
