"""How much a search may do, by a model of its cost. No clock is read, so a seed repeats exactly."""

from mempi_torch.sweeps.dynamics import Dynamics

# Work is in nominal seconds: about what one CPU core takes.
_STEP_OVERHEAD = 25e-6
_UNIT_COST = 0.5e-9

_BATCH_BYTES = 2**28
_MAX_BATCH = 256


def step_work(dynamics: Dynamics, tables: int) -> float:
    """The work of one evaluation or improvement step on a batch."""
    return _STEP_OVERHEAD + _UNIT_COST * tables * dynamics.cost / dynamics.horizon


def batch_size(dynamics: Dynamics) -> int:
    """Enough tables that arithmetic outweighs the overhead of each call, and few enough to fit."""
    worthwhile = 2 * _STEP_OVERHEAD * dynamics.horizon / (_UNIT_COST * dynamics.cost)
    return max(1, min(max(int(worthwhile), 4), _MAX_BATCH, _BATCH_BYTES // dynamics.bytes_per_table))


def allowance(dynamics: Dynamics) -> float:
    """The work after which a search of effort 1 ends."""
    return min(max(1.0, 4000 * dynamics.horizon * (step_work(dynamics, 1) - _STEP_OVERHEAD)), 10.0)
