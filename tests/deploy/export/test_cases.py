"""The exports are compared on `episodes`, so those must leave nothing out."""

import pytest

from tests.deploy.export.cases import POLICIES, episodes, reference, routes, watched_run


@pytest.mark.parametrize("case", POLICIES)
def test_episodes_read_every_cell_that_can_be_reached(case):
    policy, (_, cells_read) = POLICIES[case], watched_run(case)
    if policy.interface.memory_values == 1:
        assert len(cells_read) == policy.table.numel()
    else:
        assert cells_read == set(routes(policy))
        assert len(cells_read) > len(policy.table) * policy.interface.observations


@pytest.mark.parametrize("case", POLICIES)
def test_episodes_hold_faults_and_outlast_the_table(case):
    policy = POLICIES[case]
    finishes = policy.after_horizon == "safe" and not policy.stationary
    assert max(map(len, episodes(case))) > 2 * len(policy.table)
    assert {status for _, status in reference(case)} == {"ok", "fault", *["finished"] * finishes}
