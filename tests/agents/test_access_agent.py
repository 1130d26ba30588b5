"""`agent access` as a process, between a real broker and a real HAProxy."""

import socket
import subprocess
import sys
from itertools import pairwise

import pytest

from controller.agents.connection import client_id
from tests.agents.rig import Agent, Haproxy, answers, named_servers
from tests.support.servers import Mosquitto, program, stop, wait_until

SPLIT, STATUS, COUNTERS = "access/paris/split", "access/paris/status", "counters/paris"
UNTOUCHED = {"ams": 1, "fra": 1, "origin": 1}


@pytest.fixture
def proxy(folder):
    sites, addresses = named_servers(folder, *UNTOUCHED)
    backend = [f"server {name} {address}" for name, address in addresses.items()]
    with sites, Haproxy(folder, {"video": backend}) as haproxy:
        yield haproxy


def agent_for(folder, port, *flags, **options):
    return Agent(folder, port, "access", "--node", "paris", "--period", "100ms", *flags, **options)


def all_to(site, epoch):
    return {"epoch": epoch, "split": {"video": {site: 1}}, "unknown": "is ignored"}


def only(site):
    return dict.fromkeys(UNTOUCHED, 0) | {site: 256}


def test_from_shadow_mode_through_reloads(folder, controller, proxy):
    with agent_for(folder, controller.port, "--haproxy", proxy.socket) as agent:
        answers(proxy.port, 30, "/video")
        boot = controller.wait_for(COUNTERS, requests={"video": 30})["boot"]
        assert controller.wait_for(STATUS, online=True) == {"online": True}
        assert proxy.weights() == UNTOUCHED

        controller.send(SPLIT, all_to("ams", 7))
        controller.wait_for(STATUS, epoch=7)
        assert proxy.weights() == only("ams")

        proxy.reload()
        wait_until(lambda: proxy.weights() == only("ams"), "the weights after a reload")
        answers(proxy.port, 5, "/video")
        assert controller.wait_for(COUNTERS, requests={"video": 5})["boot"] != boot
        proxy.ask("set weight video/fra 9")
        wait_until(lambda: proxy.weights() == only("ams"), "the weights after a change by hand")

        stop(proxy.process)
        controller.send(SPLIT, all_to("fra", 8))
        agent.wait_for_log("epoch 8 is not in force: cannot reach HAProxy")
        assert controller.latest(STATUS)["epoch"] == 7
        proxy.start()
        controller.wait_for(STATUS, epoch=8)
        assert proxy.weights() == only("fra")
    assert agent.process.returncode == 0
    controller.wait_for(STATUS, online=False)

    # A count falls only together with a new boot, which the controller takes as a new baseline.
    for before, report in pairwise(controller.all(COUNTERS)):
        fell = report["requests"]["video"] < before["requests"]["video"]
        assert not fell or report["boot"] != before["boot"]


def test_the_last_split_outlasts_the_broker_and_the_agent(folder, mosquitto, controller, proxy):
    flags = "--haproxy", proxy.socket, "--state-dir", folder / "state", "--reporter", "lb1"
    status = f"{STATUS}/lb1"
    controller.send(SPLIT, all_to("ams", 7))
    with agent_for(folder, controller.port, *flags) as agent:
        controller.wait_for(status, epoch=7)
        agent.kill()
        controller.wait_for(status, online=False)
        mosquitto.kill()
        proxy.reload()
        agent.start()
        wait_until(lambda: proxy.weights() == only("ams"), "the saved split")

        mosquitto.start()
        controller.wait_for(status, online=True, epoch=7)
        for ignored in (b"", b'{"epoch": 9, "split": {"video": {"fra": NaN}}}', all_to("fra", 6)):
            controller.send(SPLIT, ignored)
        agent.wait_for_log("epoch 6 is before 7")
        assert proxy.weights() == only("ams")

        controller.heard.clear()
        mosquitto.kill()
        mosquitto.start()
        controller.wait_for(status, online=True, epoch=7)
        controller.wait_for(f"{COUNTERS}/lb1", requests={"video": 0})


def test_it_fails_over_after_a_restart_with_no_broker(folder, mosquitto, controller, caches):
    backend = [f"server {n} {caches[n].address} check inter 50ms" for n in UNTOUCHED]
    with Haproxy(folder, {"video": backend}) as proxy:
        flags = "--haproxy", proxy.socket, "--state-dir", folder / "state"
        controller.send(SPLIT, all_to("ams", 7) | {"fallback": {"video": ["fra", "origin"]}})
        with agent_for(folder, controller.port, *flags) as agent:
            controller.wait_for(STATUS, epoch=7)
            agent.kill()
            mosquitto.kill()
            caches["ams"].close()
            agent.start()
            wait_until(lambda: proxy.weights() == only("fra"), "the failover")
            controller.heard.clear()
            mosquitto.start()
            controller.wait_for(STATUS, online=True, epoch=7, down={"video": ["ams"]})
            caches["ams"].open()
            wait_until(lambda: proxy.weights() == only("ams"), "the way back")
        assert proxy.weights() == only("ams") | {"fra": 1}, "a stop leaves a second site"


def test_two_agents_with_one_name_say_so_and_name_the_cure(folder, controller, proxy):
    first, second = (agent_for(folder, controller.port, "--haproxy", proxy.socket) for _ in "ab")
    with first, second:
        first.wait_for_log("its own --reporter")
        wait_until(lambda: b"--reporter" in b"".join(controller.heard[STATUS]), "the status")


def test_client_ids_suit_the_embedded_broker_and_stay_distinct():
    names = "access-a/b", "access-a-b", "access-a%2Fb", "access-a+b", "access-a$b", "access-a#b"
    ids = {client_id("eu/cdn", name) for name in names}
    assert len(ids) == len(names)
    assert not set("/+$#") & set("".join(ids))
    assert client_id("cdn", "access-paris") == "cdn-access-paris", "it evicts an older version"


def test_count_only_from_logs_under_systemd(folder, controller, proxy):
    (folder / "agent.yaml").write_text(
        "haproxy: {socket: admin.sock}\n"
        "logs: {files: [access.log], rules: [{prefix: /v/, content: video}]}"
    )
    (folder / "access.log").touch()
    controller.send(SPLIT, all_to("ams", 7))
    env = {"NOTIFY_SOCKET": str(folder / "notify"), "WATCHDOG_USEC": "300000"}
    flags = "--config", folder / "agent.yaml", "--count-only"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(env["NOTIFY_SOCKET"])
        manager.settimeout(60)
        with agent_for(folder, controller.port, *flags, env=env):
            assert [manager.recv(100), manager.recv(100)] == [b"READY=1", b"WATCHDOG=1"]
            (folder / "access.log").write_text('{"path": "/v/1"}\n{"path": "/other"}\n' * 3)
            controller.wait_for(COUNTERS, requests={"video": 3})
    assert proxy.weights() == UNTOUCHED
    assert not controller.heard[STATUS]


def test_tls_and_a_password_from_systemd(folder, proxy):
    def run(*command):
        subprocess.run([program(command[0]), *command[1:]], cwd=folder, check=True)

    key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "key.pem"
    name = "-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"
    run("openssl", "req", "-x509", *key, *name, "-out", "cert.pem")
    run("mosquitto_passwd", "-c", "-b", "users", "paris", "s3cret")
    (folder / "mqtt").write_text("s3cret\n")
    (folder / "agent.yaml").write_text(
        "mqtt: {tls: {ca_file: cert.pem}, username: paris, password_credential: mqtt}"
    )
    secured = f"certfile {folder}/cert.pem\nkeyfile {folder}/key.pem\npassword_file {folder}/users"
    flags = "--config", folder / "agent.yaml", "--haproxy", proxy.socket
    env = {"CREDENTIALS_DIRECTORY": str(folder)}
    with (
        Mosquitto(folder, secured) as broker,
        agent_for(folder, broker.port, *flags, env=env) as agent,
    ):
        agent.wait_for_log("connected to the broker")
    assert "s3cret" not in agent.log


def test_the_agents_load_no_numerical_library():
    code = (
        "import sys, controller.cli.import_logs, controller.agents.access.agent,"
        "controller.agents.site.agent; print({'numpy', 'scipy', 'aiohttp'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
