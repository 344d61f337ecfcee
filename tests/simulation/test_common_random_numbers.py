"""Groups in one batch must meet what each would have drawn alone from the same seed."""

import pytest
import torch

from mempi_torch.simulation.common_random_numbers import CommonRandomNumbers

GROUPS, EACH = 3, 7
DRAWS = {
    "rows": (0, lambda n, g: torch.rand(n, 2, generator=g)),
    "columns": (1, lambda n, g: torch.randn((4, n), generator=g, dtype=torch.float64)),
    "named size": (0, lambda n, g: torch.rand(size=[n], generator=g)),
    "integers": (0, lambda n, g: torch.randint(2, 90, (n,), generator=g)),
    "normal": (0, lambda n, g: torch.normal(1.0, 2.0, (n, 2), generator=g)),
    "in place": (0, lambda n, g: torch.zeros(n, 2).uniform_(-1, 1, generator=g)),
    "chances": (0, lambda n, g: torch.bernoulli(torch.full((n, 5), 0.5), generator=g)),
    "choices": (0, lambda n, g: torch.multinomial(torch.ones(n, 50), 1, generator=g)),
}


def seeded():
    return torch.Generator().manual_seed(4)


@pytest.mark.parametrize("kind", DRAWS)
def test_each_group_draws_what_it_would_alone(kind):
    (axis, draw), together, alone = DRAWS[kind], seeded(), seeded()
    for _ in range(2):
        with CommonRandomNumbers(together, GROUPS, GROUPS * EACH):
            drawn = draw(GROUPS * EACH, together)
        assert torch.equal(drawn, torch.cat([draw(EACH, alone)] * GROUPS, axis))


@pytest.mark.parametrize(
    "draw",
    [
        lambda g: torch.rand(5, generator=g),
        lambda g: torch.rand(21, 21, generator=g),
        lambda g: torch.rand((), generator=g),
        lambda g: torch.randperm(21, generator=g),
        lambda g: torch.multinomial(torch.ones(21), 21, generator=g),
        lambda g: torch.rand(21, generator=seeded()),
    ],
)
def test_a_draw_that_is_not_plainly_one_for_each_episode_is_left_alone(draw):
    generator = seeded()
    with CommonRandomNumbers(generator, GROUPS, GROUPS * EACH):
        drawn = draw(generator)
    assert torch.equal(drawn, draw(seeded()))
