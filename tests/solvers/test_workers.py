import os
import signal
import socket
import threading
from concurrent.futures import Executor, Future

import numpy as np
import pytest

from controller.control.placement.verify import faults
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.process.parent import SolverProcess
from controller.solvers.solve import Options, solve
from tests.support.problems import limited, scattered

CASE = scattered(1, 30, 6, 8)
WORK = 300


@pytest.fixture(scope="module")
def alone():
    return solve(CASE, Options(work_limit=WORK)).plan


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_dask_worker_killed_in_a_solve_changes_nothing(cluster, alone, caplog):
    scheduler = cluster.cluster.scheduler
    pids = cluster.run(os.getpid)
    killed, over = [], threading.Event()

    def kill_one_at_work():
        while not killed and not over.wait(0.001):
            for address, worker in list(scheduler.workers.items()):
                if worker.processing and not killed:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

    killer = threading.Thread(target=kill_one_at_work)
    killer.start()
    try:
        with SolverProcess() as solver:
            plan = solver.solve(CASE, Options(work_limit=WORK, scheduler=scheduler.address)).plan
    finally:
        over.set()
        killer.join()
    assert killed
    assert not [record for record in caplog.records if record.name.startswith("controller")]
    assert plan.cost == pytest.approx(alone.cost, rel=1e-9)


def test_a_scheduler_that_does_not_answer_leaves_the_work_to_this_machine(caplog):
    pytest.importorskip("distributed")
    with socket.socket() as unheard, SolverProcess() as solver:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        plan = solver.solve(CASE, Options(time_limit=2, gap=0.05, scheduler=address)).plan
    assert faults(CASE, plan) == []
    assert f"solving here, not on Dask at {address}" in caplog.text


def test_a_cluster_that_fails_leaves_the_work_to_this_machine(alone, caplog):
    class Broken(Executor):
        def submit(self, *_):
            raise ConnectionError

    runner = SubproblemRunner(Broken(), 2)
    assert solve(CASE, Options(work_limit=WORK), runner=runner).plan.cost == alone.cost
    assert "the workers failed" in caplog.text


@pytest.mark.parametrize("limits", [(), ("survive", "bandwidth")])
def test_threads_do_not_change_the_plan(limits, monkeypatch):
    monkeypatch.setattr("controller.solvers.decomposition.relaxation._WORTH_THREADS", 0)
    case, options = limited(CASE, *limits), Options(work_limit=WORK)
    one, three = (solve(case, options, runner=SubproblemRunner(threads=n)).plan for n in (1, 3))
    assert np.array_equal(one.replicas, three.replicas)
    assert (three.cost, three.lower_bound) == pytest.approx((one.cost, one.lower_bound), rel=1e-9)


def test_workers_that_never_answer_do_not_hold_up_the_plan():
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    solution = solve(CASE, Options(time_limit=0.5), runner=SubproblemRunner(Silent(), 2))
    assert faults(CASE, solution.plan) == []
