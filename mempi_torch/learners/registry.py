"""Algorithms by name. Each is imported only when chosen, so the core never loads a baseline."""

from importlib import import_module

from mempi_torch.learners.contract import Learner
from mempi_torch.runtime.errors import require

LEARNERS = {
    "state_informed": "learners.state_informed:StateInformed",
    "observation_only": "learners.observation_only:ObservationOnly",
    "model_based": "learners.model_based:ModelBased",
    "policy_gradient": "baselines.policy_gradient:PolicyGradient",
    "exhaustive": "baselines.exhaustive:Exhaustive",
    "milp": "baselines.milp:Milp",
    "geometric": "baselines.geometric:Geometric",
    "lspi": "baselines.lspi:Lspi",
    "reinforce": "baselines.reinforce:Reinforce",
}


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
    special = "learners.offline:Offline" if offline else "learners.learned_cells:LearnedCells" * learned
    module, name = (special or LEARNERS[algo]).split(":")
    return getattr(import_module(f"mempi_torch.{module}"), name)
