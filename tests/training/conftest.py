from pathlib import Path

import pytest


@pytest.fixture
def moody():
    """The words that train the misbehaving pendulum."""
    return [
        "--config-dir",
        str(Path(__file__).parent / "own"),
        "env=moody",
        "episodes=60",
        "scoring_episodes=20",
    ]
