"""Any planner's answer as a config."""

from controller.planning.adaptive import sources as adaptive_files
from controller.planning.adaptive.schema import AdaptivePlan, AdaptiveProblem
from controller.planning.export import DEFAULT_REPLICA_CAPACITY, config_text
from controller.planning.provision import sources as provision_files
from controller.planning.provision.schema import ProvisionPlan, ProvisionProblem
from controller.planning.qos import sources as qos_files
from controller.planning.qos.schema import QosPlan, QosProblem
from controller.planning.sources import Sources


def as_config(
    problem: ProvisionProblem | QosProblem | AdaptiveProblem,
    plan: ProvisionPlan | QosPlan | AdaptivePlan,
    sources: Sources | None = None,
    *,
    replica_capacity: float = DEFAULT_REPLICA_CAPACITY,
    pin: bool = False,
) -> str:
    """The plan as the YAML of a daemon's config, on top of the config in `sources`.

    Its replicas are floors that the daemon may add to, or with `pin` exact counts.
    """
    sources = sources or Sources()
    match problem, plan:
        case ProvisionProblem(), ProvisionPlan():
            layout = provision_files.layout(problem, plan)
        case QosProblem(), QosPlan():
            layout = qos_files.layout(problem, plan, sources)
        case AdaptiveProblem(), AdaptivePlan():
            layout = adaptive_files.layout(problem, plan)
        case _:
            raise TypeError("the problem and the plan belong to different planners")
    return config_text(layout, sources.config, replica_capacity=replica_capacity, pin=pin)
