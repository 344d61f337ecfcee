"""The columns that give a log its shape, and the titles that people give them."""

from collections.abc import Collection, Mapping

from mempi_torch.sysid.logs.header import Header, loose, split_unit
from mempi_torch.sysid.logs.time import TIME_TITLES

# In order of preference.
USUAL_TITLES = {
    "episode": (
        *("episode", "episode_id", "episode_index", "episode_number", "ep", "eps_id"),
        *("trial", "run", "run_id", "trajectory", "trajectory_id"),
    ),
    "step": ("step", "step_id", "step_index", "timestep", "frame_index"),
    "time": TIME_TITLES,
    "terminated": ("terminated", "terminal", "terminals", "is_terminal", "termination", "terminations"),
    "truncated": (
        *("truncated", "truncation", "truncations", "timeout", "timeouts", "timed_out"),
        *("time_limit", "TimeLimit.truncated"),
    ),
    "done": ("done", "dones", "is_done", "is_last", "episode_end"),
}
FLAGS = ("terminated", "truncated", "done")


def find_roles(header: Header, named: Mapping[str, str], taken: Collection[int]) -> dict[str, int]:
    """The index of each role's column: the one that the user named, else a free one with a usual title."""
    found = {role: header.find(title) for role, title in named.items() if role in USUAL_TITLES}
    roles = {role: index for role, index in found.items() if index is not None}
    spellings = [loose(split_unit(cell)[0]) for cell in header.cells]
    for role, titles in USUAL_TITLES.items():
        for title in titles if role not in roles else ():
            free = [k for k, cell in enumerate(spellings) if cell == loose(title) and k not in roles.values()]
            # A `time` may serve as a reading too, but a reading called `run` or `t` is only that.
            free = [k for k in free if k not in taken or title == role]
            if len(free) > 1 and title == role and role in ("episode", "step", "terminated"):
                free = [index for index in [header.find(title)] if index is not None]
            if free:
                roles[role] = free[0]
                break
    return roles
