"""Where the shipped YAML files are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# Installed, conf/ lies inside the package. In a checkout it lies beside it.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# A user's file may not have one of these names. Any other built-in gives way to a user's file of its name,
# which may be older than it. So this list never grows.
_RESERVED = {
    "algo": "exhaustive geometric lspi milp model_based observation_only policy_gradient reinforce "
    "state_informed",
    "env": "acrobot balancer cartpole file frozenlake furuta gym inverted_pendulum line_follower log maze "
    "mountaincar pendulum pendulum_encoder quadrotor random taxi tiger",
    "experiment": "cartpole_to_mujoco paper_model_based paper_state_informed",
    "memory": "learned none window window_actions",
    "randomize": "balancer furuta line_follower none pendulum quadrotor",
}


def is_reserved(group: str, name: str) -> bool:
    return name in _RESERVED.get(group, "").split()
