import json
import os

import pytest

from benchmarks.planners import inputs
from controller.errors import OperationError
from controller.planning import worker


class Method:
    """Pickles as a function of `search` that evaluates `code`."""

    def __init__(self, code):
        self._code = code

    def __reduce__(self):
        return eval, (f"lambda search: ({self._code})",)


def test_a_method_that_ignores_the_limit_is_killed_and_its_plan_kept():
    stuck = "search.offer(__import__('os').getpid(), 5), __import__('time').sleep(1000)"
    result = worker.run(Method(stuck), worker.SearchLimits.from_now(0.1, 0), None)
    assert (result.cost, result.outcome) == (5, "time_limit")
    with pytest.raises(ProcessLookupError):
        os.kill(result.solution, 0)


def test_progress_is_heard_while_a_method_runs():
    def interrupt(cost, bound):
        if bound:
            raise KeyboardInterrupt(cost, bound)

    method = Method("search.offer('plan', 5), search.prove(4), __import__('time').sleep(1000)")
    with pytest.raises(KeyboardInterrupt, match=r"5\.0, 4\.0"):
        worker.run(method, worker.SearchLimits.from_now(100, 0), interrupt)


def test_a_child_that_dies_is_reported():
    with pytest.raises(OperationError, match="ended unexpectedly"):
        worker.run(Method("__import__('os')._exit(9)"), worker.SearchLimits.from_now(60, 0), None)


def test_a_child_that_dies_late_leaves_its_plan():
    method = Method("search.offer('plan', 5), __import__('os')._exit(9)")
    result = worker.run(method, worker.SearchLimits.from_now(60, 0), None)
    assert (result.solution, result.outcome) == ("plan", "interrupted")


def test_a_tiny_limit_on_a_cold_cache_still_gives_a_plan(plan, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    problem = inputs.provision(10, 10, 200, "mixed", seed=0)
    status, out, _ = plan("provision", problem, "--json", "--time-limit", "10ms")
    answer = json.loads(out)
    assert (status, answer["outcome"]) == (0, "time_limit")
    assert 0 <= answer["lower_bound"] < answer["cost"]


def test_an_infeasible_input_exits_with_2_from_the_child(plan):
    problem = {"sites": {"s": {}}, "objects": {"o": {}}, "customers": {"c": {"demand": {"o": 1}}}}
    status, _, err = plan("provision", problem)
    assert status == 2
    assert "customer 'c'" in err
