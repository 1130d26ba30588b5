"""A first run, before anything is compiled."""

import fcntl
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from controller.base.compiled import NotCompiled, kernel, promptly, without_compiling
from controller.control.placement.greedy import greedy
from controller.control.placement.verify import faults
from controller.solvers import precompile
from controller.solvers.solve import Options, solve
from tests.support.problems import limited, scattered


def python(code, **environment):
    root = Path(precompile.__file__).parents[2]
    command = [sys.executable, "-c", code]
    run = subprocess.run(command, cwd=root, env=os.environ | environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    return json.loads(run.stdout)


def test_with_an_empty_cache_a_solve_ends_on_its_own_and_compiles_nothing(tmp_path):
    code = """if True:
        import json
        from controller.base.compiled import without_compiling
        from controller.control.placement.verify import faults
        from controller.solvers import precompile
        from controller.solvers.solve import Options, solve
        from tests.support.problems import limited, scattered
        helpers = []
        from controller.base import compiler
        compiler._start_helper = lambda *job: helpers.append(job)
        case = limited(scattered(1, 4, 3, 1, room=4), "survive", "bandwidth")
        with without_compiling():
            found = solve(case, Options(time_limit=100), ready=precompile.compiler().ready)
            print(json.dumps([found.outcome, faults(case, found.plan), bool(helpers)]))
    """
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == ["optimal", [], True]


def test_compile_all_leaves_nothing_for_a_solve_to_compile():
    code = """if True:
        import json, sys
        from controller.base.compiled import without_compiling
        from controller.solvers.decomposition import executor, relaxation
        from controller.solvers.precompile import compiler
        from controller.solvers.solve import Options, solve
        from numba.extending import is_jitted
        from tests.support.problems import limited, scattered
        def loaded():
            scopes = [vars(module) for name, module in sys.modules.items() if "controller." in name]
            kernels = filter(is_jitted, (each for scope in scopes for each in scope.values()))
            return {(each.__name__, len(each.signatures)) for each in kernels}
        relaxation._WORTH_THREADS = 0
        assert compiler().ready()
        before = loaded()
        with without_compiling():
            for limits in ((), ("survive",), ("survive", "bandwidth")):
                case = limited(scattered(1, 30, 6, 3, room=1.7), *limits)
                solve(case, Options(work_limit=600), runner=executor.SubproblemRunner(threads=2))
        print(json.dumps([name for name, _ in loaded() - before]))
    """
    # That one is compiled as a part of another, and only threads call it on its own.
    assert set(python(code)) <= {"_reprice"}


def test_a_large_solve_that_must_wait_returns_the_greedy_plan_and_says_why(caplog):
    case = scattered(1, 60, 12, 12)
    solution = solve(case, Options(time_limit=1), ready=lambda: False)
    assert (solution.outcome, solution.plan.cost) == ("time_limit", greedy(case).cost)
    assert "being compiled" in caplog.text


def test_a_solve_goes_on_once_the_kernels_are_ready():
    case, answers = limited(scattered(1, 60, 12, 12), "bandwidth"), iter([False, False, True])
    plan = solve(case, Options(time_limit=100, gap=0.05), ready=answers.__next__).plan
    assert faults(case, plan) == []
    assert plan.gap <= 0.05


def test_a_solver_waits_for_a_helper_that_another_started(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.base.compiler.cache_folder", lambda _: tmp_path)
    compiler, lock = precompile.compiler(), os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    assert not compiler.ready()
    os.close(lock)
    assert compiler.ready()


def test_a_kernel_that_is_not_compiled_is_refused_or_interpreted(tmp_path, monkeypatch):
    source = f"from {kernel.__module__} import kernel\n@kernel\ndef twice(x): return 2 * x\n"
    (tmp_path / "doubling.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    from doubling import twice

    with pytest.raises(NotCompiled), without_compiling():
        twice(1)
    assert (promptly(twice, 1)(2), twice.signatures) == (4, [])
    assert twice(3) == 6
    assert promptly(twice, 1) is twice
