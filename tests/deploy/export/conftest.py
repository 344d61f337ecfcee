import pytest


@pytest.fixture(scope="session")
def tools(tmp_path_factory):
    """The folder of the emulator and of Arduino's core, which are built once."""
    return tmp_path_factory.mktemp("tools")
