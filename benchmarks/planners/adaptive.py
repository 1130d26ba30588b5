"""Adaptive placement against the exact optimum, and at the size of a real catalogue."""

import argparse

import inputs
from tables import above, heading, row, timed

from controller.planning import AdaptiveProblem, plan_adaptive

METHODS = ("plain-ranking", "greedy-ranking", "default")


def short_of(plan, reference):
    """Profit below the reference's upper bound, and cost above its lower bound."""
    profit = 1 - plan.profit / reference.upper_bound
    return f"{profit:.3%} ({above(plan.cost, reference.lower_bound)})"


def small(seeds, exact_seconds):
    heading("5 × 50 × 4, seed", "Exact", *METHODS)
    for seed in seeds:
        problem = AdaptiveProblem.model_validate(inputs.adaptive(5, 50, 4, seed))
        exact, seconds = timed(plan_adaptive, problem, method="exact", time_limit=exact_seconds)
        plans = (plan_adaptive(problem, method=method, time_limit=20) for method in METHODS)
        proof = "optimal" if exact.outcome == "optimal" else f"gap {exact.gap:.2%}"
        row(seed, f"{proof}, {seconds:.0f} s", *(short_of(plan, exact) for plan in plans))


def large():
    heading("20 × 1,000 × 6, storage", *METHODS, "Seconds for the default")
    for share in (0.02, 0.1):
        problem = AdaptiveProblem.model_validate(
            inputs.adaptive(20, 1000, 6, 7, storage_share=share)
        )
        runs = [timed(plan_adaptive, problem, method=method) for method in METHODS]
        default, seconds = runs[-1]
        row(f"{share:.0%}", *(short_of(plan, default) for plan, _ in runs), f"{seconds:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=("small", "large"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--exact-seconds", type=float, default=60)
    args = parser.parse_args()
    if args.size == "small":
        small(args.seeds, args.exact_seconds)
    else:
        large()
