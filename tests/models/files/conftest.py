import pytest

_DOORS = """\
# Two doors in a café: listen, then open one.
discount: 0.95
values: reward
states: left right
actions: listen open
observations: quiet loud
start: 0.25 0.75
T: listen identity
T: open
0.125 0.875
0.5 0.5
O: listen
0.85 0.15
0.2 0.8
O: open uniform
R: listen : * : * : * -1.5
R: open : left : * : * -100
R: open : right : * : * 10
"""


@pytest.fixture
def doors() -> str:
    """The text of a small .pomdp file."""
    return _DOORS
