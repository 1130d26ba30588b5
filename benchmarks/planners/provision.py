"""Provisioning at the sizes of Nguyen et al., with each kind of cost dominant in turn."""

import argparse

import inputs
from tables import above, heading, row, timed

from controller.planning import ProvisionProblem, plan_provision

PEERS = ("cluster", "greedy", "greedy-interchange", "lagrangian", "exact")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=15, help="and as many customers")
    parser.add_argument("--objects", type=int, default=1000)
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--mix", nargs="+", choices=inputs.COST_MIXES, default=inputs.COST_MIXES)
    parser.add_argument("--peers", action="store_true", help="run the other methods too")
    args = parser.parse_args()
    peers = PEERS if args.peers else ()

    heading("Dominant cost", "Start-up / storage / serving", "Default", "Seconds", *peers)
    for mix in args.mix:
        data = inputs.provision(args.sites, args.sites, args.objects, mix, args.seed)
        problem = ProvisionProblem.model_validate(data)
        plan, seconds = timed(plan_provision, problem, time_limit=args.time_limit)
        parts = (plan.costs[kind] / plan.cost for kind in ("startup", "storage", "serving"))
        cells = [" / ".join(f"{part:.0%}" for part in parts), above(plan.cost, plan.lower_bound)]
        cells.append(f"{seconds:.0f}")
        for method in peers:
            other, seconds = timed(
                plan_provision, problem, method=method, time_limit=args.time_limit
            )
            found = other.outcome != "fallback"
            cells.append(
                f"{above(other.cost, plan.lower_bound)}, {seconds:.0f} s" if found else "–"
            )
        row(mix, *cells)


if __name__ == "__main__":
    main()
