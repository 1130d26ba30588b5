"""The shipped examples, the documented keys, and mistakes in flags and config files."""

import re
from pathlib import Path
from typing import get_args

import pytest

from controller.agents.access.settings import AccessSettings
from controller.agents.site.settings import SiteSettings
from controller.cli import main
from controller.config.schema import Section
from controller.formats.documents import load_model
from tests.support.servers import free_port

ROOT = Path(__file__).parents[2]
SITE = "contents: {video: {}}\n"
PROCESS = "process: {command: [sleep, '{port}']}\n"
NGINX = "nginx: {file: f, test: null, reload: ['true'], contents: %s}"


def test_the_examples_are_valid():
    assert load_model(ROOT / "config/access/haproxy.yaml", AccessSettings).haproxy.socket
    assert load_model(ROOT / "config/access/nginx.yaml", AccessSettings).nginx.verify_url
    assert load_model(ROOT / "config/site/agent.yaml", SiteSettings).process


def keys_of(kind):
    if isinstance(kind, type) and issubclass(kind, Section):
        for key, field in kind.model_fields.items():
            yield key
            if key not in ("mqtt", "log"):
                yield from keys_of(field.annotation)
    for part in get_args(kind):
        yield from keys_of(part)


def test_every_key_is_documented():
    pages = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("agents", "envoy", "dns"))
    quoted = " ".join(re.findall(r"`([^`\n]+)`", pages))
    assert {*keys_of(AccessSettings), *keys_of(SiteSettings)} - set(
        re.findall(r"\w+", quoted)
    ) == set()


@pytest.mark.parametrize(
    ("words", "config", "cause"),
    [
        ("access --node a/#", "{}", "not a valid name"),
        ("access --node a --mqtt mqtt://me:s3cret@127.0.0.1", "{}", "expected HOST:PORT"),
        ("access --node a --mqtt 127.0.0.1:70000", "{}", "expected HOST:PORT"),
        ("access --node a", "{}", "nothing to do"),
        ("access --node a", "haproxy: {sockt: x}", "did you mean 'socket'"),
        ("access --node a", "logs: {}", "names no file"),
        ("access --node a --haproxy x", "mqtt: {password_file: absent}", "cannot read the MQTT"),
        ("access --node a --haproxy x --state-dir agent.yaml", "{}", "cannot keep state in"),
        ("access --node a --haproxy x", NGINX % "{v: {ams: 'a:1'}}", "steers nginx"),
        ("access --node a", NGINX % "{v: {ams: 'a:1; evil'}}", "nginx.contents.v.ams"),
        ("access --node a", NGINX % "{a-b: {s: 'a:1'}, a.b: {s: 'a:1'}}", "both be cdn_a_b"),
        ("site --site origin", SITE + PROCESS, "no site can be called 'origin'"),
        ("site --site a", SITE, "exactly one driver"),
        ("site --site a", SITE + "process: {command: 'nginx -c x'}", "expected a list"),
        ("site --site a", SITE + "process: {command: [no-such-program]}", "not installed"),
        ("site --site a", SITE + "process: {command: [x, '{prot}']}", "did you mean 'port'"),
        ("site --site a", SITE + "process: {command: [x], stop_signal: END}", "name of a signal"),
        ("site --site a", SITE + "systemd: {unit: cache.service}", "like cdn-cache@{slot}"),
        ("site --site a", SITE + PROCESS + "address: '127.0.0.1:80'", "needs {port} or {slot}"),
        ("site --site a", SITE + PROCESS + "first_port: 65530", "too few ports"),
        ("site --site a", SITE + PROCESS + "vars: {port: 1}", "vars cannot set port"),
        ("site --site a", SITE + PROCESS + "templates: {a: absent}", "absent: cannot be read"),
        ("site --site a", SITE + PROCESS + "templates: {a: agent.yaml} # {x}", "{x} has no value"),
        ("site --site a", SITE + PROCESS + "balancer: {file: f, start: [x]}", "needs verify_url"),
    ],
    ids=lambda value: value[-20:],
)
def test_mistakes_stop_the_agent_at_once(tmp_path, monkeypatch, capsys, words, config, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("controller.base.logs.configure", lambda *_: None)
    Path("agent.yaml").write_text(config)
    kind, *flags = words.split()
    common = "--config", "agent.yaml", "--mqtt", f"127.0.0.1:{free_port()}"
    try:
        status = main(["agent", kind, *common, *flags])
    except SystemExit as refusal:
        status = refusal.code
    report = capsys.readouterr().err
    assert status == 2
    assert cause in report
    assert "s3cret" not in report
