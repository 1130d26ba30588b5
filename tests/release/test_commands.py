"""The commands: their flags, exit codes and JSON."""

import argparse
import json
import logging
import re
import socket

import pytest

from controller.cli import main
from tests.release.facts import INPUTS, assert_kept, leaves, shape

CONFIG = INPUTS / "controller.yaml"
METHODS = {
    "provision": ["default", "exact", "lagrangian", "greedy", "greedy-interchange", "cluster"],
    "adaptive": ["default", "exact", "plain-ranking", "greedy-ranking"],
}


@pytest.fixture
def run(capsys):
    """Runs a command that must end with `status`, and returns its output."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level

    def run(*words, status=0):
        try:
            code = main(list(map(str, words)))
        except SystemExit as ending:
            code = ending.code
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    yield run
    root.handlers[:] = handlers
    root.setLevel(level)


class Built(Exception):
    """Carries the parser out of `main`."""


def parser_for(*words):
    def stop(parser, *_):
        raise Built(parser)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Built) as built:
        patch.setattr(argparse.ArgumentParser, "parse_args", stop)
        main(words)
    return built.value.args[0]


def subcommands(parser):
    found = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {name: inner for action in found for name, inner in action.choices.items()}


def flags(command, parser):
    yield command
    for name, inner in subcommands(parser).items():
        yield from flags(f"{command} {name}", inner)
    position = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            continue
        position += not action.option_strings
        for flag in action.option_strings or [f"ARGUMENT{position}"]:
            yield (item := f"{command} {flag}")
            yield f"{item}: takes {'no' if action.nargs == 0 else 'a'} value"
            if action.required:
                yield f"{item}: required"
            if isinstance(action, argparse._AppendAction):
                yield f"{item}: may be repeated"
            if action.default not in (None, argparse.SUPPRESS):
                yield f"{item}: default {json.dumps(action.default, default=str)}"
            yield from (f"{item}: choice {choice}" for choice in action.choices or ())


def test_flags():
    names = subcommands(parser_for())
    parsers = {name: subcommands(parser_for(name))[name] for name in names}
    assert_kept("commands", (f for name, parser in parsers.items() for f in flags(name, parser)))


def test_version_and_help(run):
    assert re.fullmatch(r"cdn-controller \d+\.\d+\S*\n", run("--version").out)
    assert "simulate" in run("--help").out


@pytest.mark.parametrize(
    "command",
    [
        "",
        "no-such-command",
        "check",
        "check --config absent.yaml",
        "simulate --trace absent.csv",
        "simulate --workload daily --policy absent",
        "solve absent.json",
        "status --config absent.yaml",
        "agent site --site ams --config absent.yaml",
        "agent access --node paris --config absent.yaml",
        "plan provision absent.yaml",
        "plan qos absent.yaml",
        "plan adaptive absent.yaml",
    ],
)
def test_bad_input_exits_with_2(run, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out, err = run(*command.split(), status=2)
    assert err and not out


def test_a_job_that_cannot_be_done_exits_with_1(run):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert run("status", "--url", f"127.0.0.1:{deaf.getsockname()[1]}", status=1).err


def test_an_interrupt_exits_with_130(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout.write", interrupt)
        run("check", "--config", CONFIG, "--json", status=130)


def test_check(run, tmp_path):
    text = run("check", "--config", CONFIG, "--json").out.replace(str(INPUTS), ".")
    other = tmp_path / "other.yaml"
    other.write_text(f"{CONFIG.read_text()}epsilon: 0.05\n")
    changes = json.loads(run("check", "--config", other, "--against", CONFIG, "--json").out)
    assert_kept("check", [*leaves("check", json.loads(text), "is"), *shape("against", changes)])


def test_solve(run):
    out = run("solve", INPUTS / "problem.json", "--method", "greedy", "--workers", 1).out
    assert_kept("solve", shape("solve", json.loads(out)))


def test_simulate(run, tmp_path):
    words = "simulate", "--config", CONFIG, "--workload", "daily", "--duration", "2m", "--json"
    decisions = tmp_path / "decisions"
    facts = [*shape("simulate", json.loads(run(*words, "--decisions", decisions).out))]
    for line in decisions.read_text().splitlines():
        facts += shape("decisions", json.loads(line))
    swept = json.loads(run(*words, "--policy", "static", "--sweep", "epsilon=0.05").out)
    assert_kept("simulate", [*facts, *shape("sweep", swept)])


@pytest.mark.parametrize("policy", ["default", "paper", "hpa", "static"])
def test_policies(policy):
    words = ["simulate", "--workload", "daily", "--policy", policy]
    assert parser_for(*words).parse_args(words).policy == [policy]


@pytest.mark.parametrize(
    ("planner", "method"),
    [("provision", "greedy"), ("qos", "0-greedy-insert"), ("adaptive", "plain-ranking")],
)
def test_plan(run, planner, method):
    out = run("plan", planner, INPUTS / f"{planner}.yaml", "--method", method, "--json").out
    facts = shape(planner, json.loads(out), lambda at, _: at not in (planner, f"{planner}.costs"))
    assert_kept(f"plan-{planner}", facts)


@pytest.mark.parametrize("planner", METHODS)
def test_methods_are_still_offered(run, planner):
    err = run("plan", planner, INPUTS / f"{planner}.yaml", "--method", "?", status=2).err
    assert set(METHODS[planner]) <= set(re.findall(r"[\w-]+", err))
