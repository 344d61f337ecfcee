"""What a model file may be: its version, and sizes that are checked before memory or time is spent."""

from mempi_torch.runtime.errors import require

FORMAT_VERSION = 1  # of both formats
DEFAULT_HORIZON = 20

MAX_TEXT_BYTES = 256_000_000
MAX_COUNT = {"states": 1_000_000, "actions": 65_536, "observations": 1_000_000}
MAX_STATE_ACTIONS = 5_000_000
MAX_DENSE_CELLS = 100_000_000
MAX_SPARSE_CELLS = 10_000_000
MAX_REWARD_TERMS = 100_000_000

BLOCK_CELLS = 2**18  # large arrays are worked on in pieces of this size


def require_known_version(version: object, where: object) -> None:
    require(
        version == FORMAT_VERSION,
        f"{where}: format_version is {version!r:.20}, but this release reads version {FORMAT_VERSION}; "
        "upgrade mempi-torch",
    )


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
