"""Algorithms by name. Each is imported only when chosen, so the core never loads a baseline."""

from pkgutil import resolve_name

from mempi_torch.policy_iteration.learners.contract import Learner
from mempi_torch.runtime.errors import require

LEARNERS = {
    "state_informed": "policy_iteration.learners.state_informed:StateInformed",
    "observation_only": "policy_iteration.learners.observation_only:ObservationOnly",
    "model_based": "policy_iteration.learners.model_based:ModelBased",
    "policy_gradient": "paper.baselines.policy_gradient:PolicyGradient",
    "exhaustive": "paper.baselines.exhaustive:Exhaustive",
    "milp": "paper.baselines.milp:Milp",
    "geometric": "paper.baselines.geometric:Geometric",
    "lspi": "paper.baselines.lspi:Lspi",
    "reinforce": "paper.baselines.reinforce:Reinforce",
}
_ON_LOGS = "policy_iteration.learners.offline:Offline"
_ON_LEARNED_CELLS = "learned_cells.learner:LearnedCells"


def learner_class(algo: str, offline: bool = False, learned: bool = False) -> type[Learner]:
    """offline: the episodes come from a log. learned: a sensor is learned."""
    require(
        isinstance(algo, str) and algo in LEARNERS, f"algo must be one of {', '.join(LEARNERS)}, not {algo!r}"
    )
    require(
        not offline or algo == "state_informed", f"a log trains with algo=state_informed, not algo={algo}"
    )
    require(
        not learned or algo == "state_informed",
        f"learned sensors train with algo=state_informed; algo={algo} needs declared bins",
    )
    home = _ON_LOGS if offline else _ON_LEARNED_CELLS if learned else LEARNERS[algo]
    return resolve_name(f"mempi_torch.{home}")
