"""When stepping is shared."""

from mempi_torch.envs.gym.vector.break_even import BreakEven


def test_only_long_runs_of_slow_batches_are_shared():
    break_even = BreakEven()
    break_even.note_own(19_000, 1.9)
    assert break_even.shares(64) == 1
    break_even.note_own(2_000, 0.2)
    # At 100 µs a step, each process needs three episodes.
    assert [break_even.shares(episodes) for episodes in (1, 5, 7, 64)] == [1, 1, 2, 21]


def test_sharing_that_loses_time_rests_for_longer_each_time():
    break_even, rests = BreakEven(), []
    break_even.note_own(2, 2)
    for alone in (4, 4, 9, 4):
        break_even.note_shared(5, alone)
        rests.append(0)
        while break_even.shares(2) == 1:
            break_even.note_own(1, 1)
            rests[-1] += 1
    assert rests == [5, 10, 0, 5]
