"""When stepping is shared."""

from mempi_torch.gym.payoff import Payoff


def test_only_long_runs_of_slow_batches_are_shared():
    payoff = Payoff()
    payoff.note_own(19_000, 1.9)
    assert payoff.shares(64) == 1
    payoff.note_own(2_000, 0.2)
    # At 100 µs a step, each process needs three episodes.
    assert [payoff.shares(episodes) for episodes in (1, 5, 7, 64)] == [1, 1, 2, 21]


def test_sharing_that_loses_time_rests_for_longer_each_time():
    payoff, rests = Payoff(), []
    payoff.note_own(2, 2)
    for alone in (4, 4, 9, 4):
        payoff.note_shared(5, alone)
        rests.append(0)
        while payoff.shares(2) == 1:
            payoff.note_own(1, 1)
            rests[-1] += 1
    assert rests == [5, 10, 0, 5]
