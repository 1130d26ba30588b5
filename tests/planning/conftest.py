import json

import pytest

from controller.cli import main
from controller.planning import worker
from controller.planning.search import Search


@pytest.fixture
def in_process(monkeypatch):
    """Runs methods without a child process, whose start costs more than a small plan does."""

    def run(method, limits, progress):
        search = Search(limits.deadline, limits.gap)
        method(search)
        return worker.SearchResult.of(search.state, "finished")

    monkeypatch.setattr(worker, "run", run)


@pytest.fixture
def plan(tmp_path, capsys):
    """Runs `plan` on a file or on data, and returns the exit status, stdout and stderr."""

    def run(planner, problem, *flags):
        if isinstance(problem, dict):
            (tmp_path / "problem.json").write_text(json.dumps(problem))
            problem = tmp_path / "problem.json"
        status = main(["plan", planner, str(problem), *map(str, flags)])
        return status, *capsys.readouterr()

    return run
