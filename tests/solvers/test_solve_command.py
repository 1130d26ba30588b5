import json
from dataclasses import replace

import numpy as np
import pytest

from controller.cli import main
from controller.errors import InputError
from controller.solvers.problem_json import problem_from_json, problem_to_json, read_problem
from controller.solvers.solve import Options, solve
from tests.support.problems import problem, scattered

SMALL = problem_to_json(problem([[1, 2], [2, 1]], [[150], [20]], std=5))


@pytest.fixture(autouse=True)
def logging_left_alone(monkeypatch):
    monkeypatch.setattr("controller.base.logs.configure", lambda: None)


def test_a_saved_problem_gives_the_same_plan_on_any_number_of_workers(tmp_path, capsys):
    case = scattered(1, 30, 6, 5, room=1.7)
    at_most = case.at_most.copy()
    at_most[0, 4] = 0
    case = replace(case, at_most=at_most, maintain_cost=np.linspace(8, 12, 6))
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(problem_to_json(case)))
    decided = solve(case, Options(work_limit=40, cold=True)).plan

    assert main(["solve", str(path), "--work-limit", "40", "--workers", "2"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [list(row.values()) for row in printed["replicas"].values()] == decided.replicas.tolist()
    assert printed["cost"] == pytest.approx(decided.cost, rel=1e-9)
    assert printed["lower_bound"] == pytest.approx(decided.lower_bound, rel=1e-9)


def test_overflow_is_named_in_the_plan_and_on_stderr(tmp_path, capsys):
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(problem_to_json(problem([[1]], [[400]], slots=1))))
    assert main(["solve", str(path), "--time-limit", "5s"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["split"] == {"a0": {"c0": pytest.approx({"s0": 0.25, "origin": 0.75})}}
    assert "300 requests/s fit nowhere" in err


def test_a_missing_file_is_bad_input(tmp_path, capsys):
    assert main(["solve", str(tmp_path / "none.json")]) == 2
    assert "none.json: cannot be read" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(tmp_path, encoding):
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(SMALL), encoding)
    assert problem_to_json(read_problem(path)) == SMALL


def test_survival_and_bandwidth_are_read_and_written():
    document = SMALL | {"survive": 1, "response_size": 2e5, "max_bandwidth": [None, 1e9]}
    read = problem_from_json(document)
    assert (read.bits.tolist(), read.bandwidth.tolist()) == ([1.6e6], [np.inf, 1e9])
    assert problem_to_json(read) == document


def test_a_loss_that_cannot_be_survived_is_named_on_stderr(tmp_path, capsys):
    path = tmp_path / "problem.json"
    path.write_text(json.dumps(SMALL | {"survive": 1, "max_replicas": [9, 1]}))
    assert main(["solve", str(path)]) == 0
    assert "losing s0 would leave 70 requests/s without capacity" in capsys.readouterr().err


def test_reach_can_differ_by_node():
    read = problem_from_json(SMALL | {"max_distance": [1.5, None]})
    assert read.distance.tolist() == [[1, np.inf], [2, 1]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distance": [[1, 2]]}, r"distance: .* each access node \(2\), not 1"),
        ({"demand": [[1], [-1]]}, r"demand\[1\]\[0\]: must be a number"),
        ({"std": [[[1], [float("nan")]]]}, r"std\[0\]\[1\]\[0\]"),
        ({"replicas": [[0.5], [0]]}, "whole number"),
        ({"epsilon": 0.9}, "epsilon: must be from"),
        ({"replica_capacity": 0}, "above zero"),
        ({"sites": ["origin", "b"]}, "reserved"),
        ({"sites": ["b", "b"]}, "repeated"),
        ({"at_least": 101}, "at_least: more than"),
        ({"survive": 2}, "survive: must be 0 or 1"),
        ({"survive": True}, "survive: must be a number"),
        ({"response_size": [1, 2]}, r"response_size: .* each content \(1\), not 2"),
        ({"max_bandwidth": [None, -1]}, r"max_bandwidth\[1\]: must be a number"),
        ({"at_leats": 1}, "did you mean 'at_least'"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        problem_from_json(SMALL | changes)


def test_a_reserve_is_saved_with_its_problem_and_is_what_must_survive():
    saved = SMALL | {"survive": 1, "reserve": [[400], [0]]}
    case = problem_from_json(saved)
    assert problem_to_json(case) == saved
    assert solve(case, Options()).plan.replicas.tolist() == [[4], [4]]
