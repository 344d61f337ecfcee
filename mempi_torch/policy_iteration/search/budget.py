"""How much a search may do, by a model of its cost. No clock is read, so a seed repeats exactly.

Work is counted in nominal seconds: about what one CPU core takes.
"""

from mempi_torch.policy_iteration.policy_evaluation import Dynamics
from mempi_torch.policy_iteration.sweep import Sweep

_STEP_OVERHEAD = 110e-6  # calling into torch for one improvement and one evaluation step
_UNIT_WORK = 0.6e-9  # one unit of `Dynamics.cost`

_MOST_WORK = 7.5  # at effort 1, so that with its bound a large model is done in about ten seconds
# Before giving up on a search that gains nothing. A small model is bound by overhead, and gets a second at
# horizon 20; a larger one needs some thousands of passes over every stage, by one table, to find a gain.
_LEAST_WORK_PER_STAGE, _LEAST_PASSES = 0.05, 6000
_OPENING_PASSES = 20  # about what Algorithm 1 and the informed start take together

_ROUND_WORK = 1.0  # Ctrl-C, checkpoints and `time_limit` wait for a round to end
_BATCH_BYTES = 2**28  # fixed, because a share of the free memory would not repeat
_ELITE_BYTES = 2**24  # they go into every checkpoint


def affords_search(dynamics: Dynamics, effort: float) -> bool:
    """Whether `effort` pays for a search's opening rounds, which run however long they take."""
    return _OPENING_PASSES * _UNIT_WORK * dynamics.cost <= effort * _MOST_WORK


class SearchBudget:
    """The sizes of a search on these dynamics. Only its end depends on `effort`.

    batch: the tables swept at once.
    elite: the tables kept between rounds.
    cooling_periods: the soft sweeps of a cooled start; 0 where its probabilities would not fit.
    """

    def __init__(self, dynamics: Dynamics, effort: float) -> None:
        horizon, cells = dynamics.horizon, dynamics.horizon * dynamics.columns
        self._horizon, self._effort = horizon, effort
        self._table_step = _UNIT_WORK * dynamics.cost / horizon
        self._least_work = horizon * max(_LEAST_WORK_PER_STAGE, _LEAST_PASSES * self._table_step)

        # With three quarters of a step in arithmetic, a wider batch would only make for fewer rounds.
        outweighs_overhead = min(max(3 * _STEP_OVERHEAD / self._table_step, 16), 128)
        keeps_rounds_short = _ROUND_WORK / (32 * horizon * self._table_step)  # 16 sweeps each way
        soft_bytes = 2 * cells * dynamics.entries * dynamics.start.element_size()
        fits = _BATCH_BYTES // (2 * dynamics.bytes_per_table + soft_bytes)
        batch = int(min(outweighs_overhead, keeps_rounds_short, fits))
        self.batch = batch if batch >= 4 else 1  # one table has kernels of its own, which beat a few
        self.elite = min(max(_ELITE_BYTES // (8 * cells), 1), 32)
        periods = min(max(int(_ROUND_WORK / self.work_of_periods(1)), 2), 8)
        self.cooling_periods = periods if soft_bytes <= _BATCH_BYTES else 0

    def work_of_periods(self, periods: float) -> float:
        """The work of sweeping a batch forward and backward this many times."""
        return periods * 2 * self._horizon * self._step(self.batch)

    def work_done(self, sweep: Sweep) -> float:
        return (sweep.mass_updates + sweep.value_updates) * self._step(sweep.size)

    def limit(self, work_at_gain: float) -> float:
        """The total work allowed. After a gain, a search goes on for twice as long as it has taken."""
        return min(self._effort * _MOST_WORK, max(self._effort * self._least_work, 3 * work_at_gain))

    def _step(self, tables: int) -> float:
        return _STEP_OVERHEAD + tables * self._table_step
