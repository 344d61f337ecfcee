"""How large a model file may be. Each limit is checked before the memory or the time is spent."""

from mempi_torch.runtime.errors import require

MAX_TEXT_BYTES = 256_000_000
MAX_COUNT = {"states": 1_000_000, "actions": 65_536, "observations": 1_000_000}
MAX_STATE_ACTIONS = 5_000_000
MAX_DENSE_CELLS = 100_000_000
MAX_SPARSE_CELLS = 10_000_000
MAX_REWARD_TERMS = 100_000_000

BLOCK_CELLS = 2**18  # large arrays are worked on in pieces of this size


def require_within(count: int, limit: int, what: str, where: object) -> None:
    require(
        count <= limit,
        f"{where}: {count:,} {what} are more than the limit of {limit:,}; "
        "make the model smaller, or write it as a simulator",
    )


def require_sizes(states: int, actions: int, observations: int, where: object) -> None:
    for (kind, limit), count in zip(MAX_COUNT.items(), (states, actions, observations), strict=True):
        require_within(count, limit, kind, where)
    require_within(states * actions, MAX_STATE_ACTIONS, "state-action pairs", where)
