"""The offline planners. The names in `__all__` are public, and nothing else here is."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.planning.adaptive.schema import AdaptivePlan, AdaptiveProblem
    from controller.planning.adaptive.solve import plan_adaptive
    from controller.planning.adaptive.sources import load_adaptive
    from controller.planning.adaptive.verify import verify_adaptive
    from controller.planning.configs import as_config
    from controller.planning.provision.schema import ProvisionPlan, ProvisionProblem
    from controller.planning.provision.solve import plan_provision
    from controller.planning.provision.sources import load_provision
    from controller.planning.provision.verify import verify_provision
    from controller.planning.qos.schema import QosPlan, QosProblem
    from controller.planning.qos.solve import plan_qos
    from controller.planning.qos.sources import load_qos
    from controller.planning.qos.verify import verify_qos
    from controller.planning.sources import Sources
else:

    def __getattr__(name: str) -> object:
        # Each planner's process imports this package, and should pay for its own parts alone.
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


_HOMES = {"Sources": "sources", "as_config": "configs"} | {
    name: f"{planner}.{module}"
    for planner in ("provision", "qos", "adaptive")
    for name, module in (
        (f"{planner.title()}Problem", "schema"),
        (f"{planner.title()}Plan", "schema"),
        (f"load_{planner}", "sources"),
        (f"plan_{planner}", "solve"),
        (f"verify_{planner}", "verify"),
    )
}

__all__ = [
    "AdaptivePlan",
    "AdaptiveProblem",
    "ProvisionPlan",
    "ProvisionProblem",
    "QosPlan",
    "QosProblem",
    "Sources",
    "as_config",
    "load_adaptive",
    "load_provision",
    "load_qos",
    "plan_adaptive",
    "plan_provision",
    "plan_qos",
    "verify_adaptive",
    "verify_provision",
    "verify_qos",
]
