"""Table I of Lo Presti et al., repeated with the `paper` and `default` policies."""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor

from scipy.stats import t as student

from controller.config.schema import Solver
from controller.simulation.replay import replay
from controller.simulation.workloads import made_up, paper_network

PUBLISHED = {
    20: ("3.64 ± 3.27%", "0.55 ± 1.15%", "0.89"),
    50: ("4.9 ± 4.7%", "1.12 ± 1.84%", "0.88"),
    100: ("7.8 ± 6.27%", "1.76 ± 2.81%", "0.88"),
}
TRANSIENT = 200
MIPS_A_ROUND = 2


def one_run(policy, interval, epsilon, length, seed):
    solver = Solver(work_limit=MIPS_A_ROUND if policy == "paper" else None)
    config = paper_network(interval).model_copy(update={"epsilon": epsilon, "solver": solver})
    workload = made_up("birth-death", config, TRANSIENT + length, seed)
    return replay(config, workload, policy, settling=TRANSIENT).figures


def with_interval(values, form):
    """The mean, and the half-width of its 99% confidence interval."""
    error = statistics.stdev(values) / len(values) ** 0.5
    half = student.ppf(0.995, len(values) - 1) * error
    return f"{statistics.mean(values):{form}} ± {half:{form}}".replace("% ±", " ±")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--length", type=int, default=500, help="time units after the transient")
    parser.add_argument("--epsilon", type=float, default=0.05, help="for the default policy")
    parser.add_argument("--policies", nargs="+", default=["paper", "default"])
    parser.add_argument("--intervals", nargs="+", type=int, default=list(PUBLISHED))
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    print("| T | Policy | Time with unserved requests | Requests unserved | Utilisation |")
    print("|---:|---|---:|---:|---:|")
    with ProcessPoolExecutor(args.workers) as pool:
        for interval in args.intervals:
            print(f"| {interval} | published | {' | '.join(PUBLISHED[interval])} |", flush=True)
            for policy in args.policies:
                epsilon = args.epsilon if policy == "default" else 0.05
                jobs = [
                    pool.submit(one_run, policy, interval, epsilon, args.length, seed)
                    for seed in range(args.runs)
                ]
                runs = [job.result() for job in jobs]
                cells = (
                    with_interval([run.time_with_unserved for run in runs], ".2%"),
                    with_interval([run.unserved_fraction for run in runs], ".3%"),
                    with_interval([run.utilization for run in runs], ".3f"),
                )
                print(f"| {interval} | `{policy}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
