from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from controller.control.placement.greedy import greedy
from controller.control.placement.verify import faults
from controller.solvers.process import parent
from controller.solvers.process.parent import SolverFailed, SolverProcess
from controller.solvers.solve import Options
from tests.support.problems import scattered
from tests.support.servers import wait_until
from tests.support.solvers import REPORTED, misbehave

CASE = scattered(1, 6, 3, 2)


@pytest.fixture
def solver():
    with SolverProcess(misbehave) as solver:
        yield solver


@pytest.fixture
def report_in_time(monkeypatch, caplog):
    """No deadline passes until the child has reported, however long a busy machine delays that."""
    ring = parent._Deadline.ring

    def ring_after_the_report(deadline):
        wait_until(lambda: REPORTED in caplog.text, "the report")
        ring(deadline)

    monkeypatch.setattr(parent._Deadline, "ring", ring_after_the_report)


def ask(solver, deeds="", time_limit=None):
    return solver.solve(CASE, Options(scheduler=deeds, time_limit=time_limit))


def until_done(future, nudge):
    while not wait([future], 0.05).done:
        nudge()
    return future.result()


def test_warm_state_stays_in_the_child(solver):
    assert [ask(solver).plan.lower_bound for _ in range(3)] == [0, 1, 2]


@pytest.mark.parametrize(
    ("deeds", "outcome"),
    [("report hang", "overrun"), ("report crash", "interrupted"), ("report lie", "interrupted")],
)
def test_the_last_sound_plan_outlives_a_failure(solver, report_in_time, deeds, outcome):
    solution = ask(solver, deeds, time_limit=1 if "hang" in deeds else None)
    assert (solution.outcome, solution.plan.cost) == (outcome, greedy(CASE).cost)
    assert ask(solver).outcome == "converged"


@pytest.mark.parametrize(
    ("deed", "cause"),
    [("hang", "timeout"), ("crash", "crash"), ("raise", "error"), ("lie", "unsound")],
)
def test_a_failure_before_any_plan_names_its_cause(solver, deed, cause):
    with pytest.raises(SolverFailed) as failure:
        ask(solver, deed, time_limit=0.1 if deed == "hang" else None)
    assert failure.value.cause == cause


def test_closing_ends_a_solve(solver):
    with ThreadPoolExecutor() as threads, pytest.raises(SolverFailed, match="shut down"):
        until_done(threads.submit(ask, solver, "hang"), solver.close)


def test_a_solver_that_ignores_a_stop_is_stopped(solver, report_in_time, monkeypatch):
    monkeypatch.setattr(parent, "_STOP_GRACE", 0.5)
    with ThreadPoolExecutor() as threads:
        solution = until_done(threads.submit(ask, solver, "report hang"), solver.stop_early)
    assert solution.outcome == "overrun"


def test_stop_early_ends_only_the_solve_under_way(monkeypatch):
    monkeypatch.setattr(parent, "_STOP_GRACE", 30)
    large = scattered(1, 80, 12, 20)
    with SolverProcess() as solver, ThreadPoolExecutor() as threads:
        solving = threads.submit(solver.solve, large, Options("exact", workers=2))
        solution = until_done(solving, solver.stop_early)
        assert solution.outcome == "interrupted"
        assert faults(large, solution.plan) == []
        solver.stop_early()
        assert solver.solve(CASE, Options()).outcome == "optimal"
