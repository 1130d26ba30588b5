import os
import signal
import socket
import threading
from concurrent.futures import Executor, Future

import pytest

from controller.control.placement.verify import faults
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.process.parent import SolverProcess
from controller.solvers.process.pool import Workers
from controller.solvers.solve import Options, solve
from tests.support.problems import scattered

CASE = scattered(1, 30, 6, 8)
WORK = 30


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


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_pool_that_loses_a_process_is_replaced(alone, caplog):
    workers, options = Workers(), Options(work_limit=WORK, workers=2)
    runner = workers.runner(CASE, options)
    assert runner.executor.submit(os._exit, 1).exception()
    assert solve(CASE, options, runner=runner).plan.cost == alone.cost
    assert "the workers failed" in caplog.text

    with workers.runner(CASE, options).executor as replacement:
        assert replacement.submit(os.getpid).result() != os.getpid()


def test_workers_that_never_answer_do_not_hold_up_the_plan():
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    solution = solve(CASE, Options(time_limit=0.5), runner=SubproblemRunner(Silent(), 2))
    assert faults(CASE, solution.plan) == []
