"""The shipped Mosquitto config, ACL and certificate script, on a real broker."""

import asyncio
import json
import os
import shutil
import subprocess
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import aiomqtt
import pytest
import yaml

from controller.config.schema import Mqtt
from controller.protocol.mqtt import Outgoing, connect
from tests.support.live import Controller
from tests.support.servers import accepts, cli, free_port, program, running, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
USERS = "cdn-controller", "cdn-observer", "paris", "ams"


def password_of(user):
    return f"hush hush {user[::-1]}"


def issue_cert(*words):
    program("openssl")
    return subprocess.run([DEPLOY / "mosquitto/issue-cert", *words], capture_output=True, text=True)


@dataclass
class Broker:
    folder: Path
    port: int
    mutual_port: int

    def by_password(self, user, **overrides):
        tls, secret = {"ca_file": str(self.folder / "ca.crt")}, str(self.folder / user)
        return {
            "port": self.port,
            "username": user,
            "password_file": secret,
            "tls": tls,
        } | overrides

    def by_certificate(self, user):
        own = self.folder / user
        tls = {"cert_file": f"{own}.crt", "key_file": f"{own}.key"}
        return {"port": self.mutual_port, "tls": {"ca_file": str(self.folder / "ca.crt"), **tls}}


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path, free_port(), free_port())
    issue_cert(tmp_path, "broker", "localhost", "127.0.0.1").check_returncode()
    (tmp_path / "passwords").touch(0o600)
    for user in USERS:
        issue_cert(tmp_path, user).check_returncode()
        (tmp_path / user).write_text(f"{password_of(user)}\n")
        add = [program("mosquitto_passwd"), "-b", tmp_path / "passwords", user, password_of(user)]
        subprocess.run(add, check=True)
    shutil.copy(DEPLOY / "mosquitto/acl", tmp_path)

    shipped = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    (tmp_path / "mosquitto.conf").write_text(
        ("user root\n" if os.geteuid() == 0 else "")
        + shipped.replace("listener 8883", f"listener {broker.port} 127.0.0.1")
        .replace("listener 8884", f"listener {broker.mutual_port} 127.0.0.1")
        .replace("/etc/mosquitto/cdn", str(tmp_path))
        .replace("/var/lib/mosquitto", str(tmp_path))
    )
    with running([program("mosquitto"), "-c", tmp_path / "mosquitto.conf"]):
        wait_until(lambda: accepts(broker.port) and accepts(broker.mutual_port), "Mosquitto")
        yield broker


@asynccontextmanager
async def client(settings):
    """A connection that asks for every topic, and the queue of those that it is given."""
    topics, name = asyncio.Queue(), os.urandom(8).hex()
    async with connect(Mqtt(**settings), name, lambda m: topics.put_nowait(m.topic)) as connection:
        await connection.subscribe("#")
        yield connection, topics


async def taken_until(topics, last):
    taken = []
    while (topic := await asyncio.wait_for(topics.get(), 30)) != last:
        taken.append(topic)
    return taken


OF_PARIS = [
    "cdn/counters/paris",
    "cdn/counters/paris/edge1",
    "cdn/access/paris/status",
    "cdn/access/paris/status/edge1",
]
OF_OTHERS = ["cdn/counters/warsaw", "cdn/access/warsaw/status", "cdn/sites/fra/status", "other"]
COMMANDS = [
    "cdn/access/paris/split",
    "cdn/access/warsaw/split",
    "cdn/sites/ams/replicas",
    "cdn/sites/fra/replicas",
    "cdn/controller/status",
    "cdn/controller/overrides",
]


@pytest.mark.parametrize("login", [Broker.by_password, Broker.by_certificate])
async def test_each_user_writes_only_its_own_topics(broker, login):
    own = {"paris": OF_PARIS, "ams": ["cdn/sites/ams/status"], "cdn-observer": []}
    async with client(broker.by_password("cdn-controller")) as (controller, heard):
        for user, expected in own.items():
            async with client(login(broker, user)) as (connection, _):
                for topic in *OF_PARIS, *own["ams"], *OF_OTHERS, *COMMANDS:
                    await connection.publish(Outgoing(topic, b"{}", retain=False))
            await controller.publish(Outgoing("cdn/sites/end/replicas", b"{}", retain=False))
            assert await taken_until(heard, "cdn/sites/end/replicas") == expected


@pytest.mark.parametrize(("user", "own"), [("paris", COMMANDS[0]), ("ams", COMMANDS[2])])
async def test_an_agent_reads_only_its_own_commands(broker, user, own):
    async with (
        client(broker.by_certificate("cdn-controller")) as (controller, _),
        client(broker.by_password(user)) as (_, heard),
    ):
        for topic in sorted(COMMANDS, key=own.__eq__):
            await controller.publish(Outgoing(topic, b"{}"))
        assert await taken_until(heard, own) == []


async def test_a_certificate_outranks_the_user_name_that_comes_with_it(broker):
    async with (
        client(broker.by_password("cdn-observer")) as (_, heard),
        client(broker.by_certificate("paris") | {"username": "cdn-controller"}) as (paris, _),
    ):
        for topic in *COMMANDS, OF_PARIS[0]:
            await paris.publish(Outgoing(topic, b"{}"))
        assert await taken_until(heard, OF_PARIS[0]) == []


async def test_wrong_credentials_are_turned_away(broker):
    for settings in (
        broker.by_password("paris", password_file=broker.folder / "ams"),
        broker.by_password("paris", password_file=None, username=None),
    ):
        with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
            async with client(settings):
                pass
    with pytest.raises(aiomqtt.MqttError, match="CERTIFICATE_VERIFY_FAILED"):
        async with client(broker.by_password("paris", tls={})):
            pass


def publish_as(broker, port, topic, body, *login):
    where = ["-h", "127.0.0.1", "-p", str(port), "--cafile", broker.folder / "ca.crt"]
    command = [program("mosquitto_pub"), *where, *login, "-q", "1", "-t", topic, "-m", body]
    return subprocess.run(command, capture_output=True).returncode == 0


def test_mutual_tls_needs_a_certificate_from_our_authority(broker):
    def admitted(*login):
        return publish_as(broker, broker.mutual_port, OF_PARIS[0], "{}", *login)

    ours, foreign = broker.folder / "paris", broker.folder / "foreign/paris"
    issue_cert(foreign.parent, "paris").check_returncode()
    assert admitted("--cert", f"{ours}.crt", "--key", f"{ours}.key")
    assert not admitted("--cert", f"{foreign}.crt", "--key", f"{foreign}.key")
    assert not admitted("-u", "paris", "-P", password_of("paris"))


@pytest.mark.parametrize("secret", ["file", "credential", "certificate"])
def test_the_daemon_steers_through_it_and_shows_no_password(broker, secret):
    user, env = "cdn-controller", None
    mqtt = broker.by_certificate(user) if secret == "certificate" else broker.by_password(user)
    if secret == "credential":
        shipped = yaml.safe_load((DEPLOY / "controller/config.yaml").read_text())["mqtt"]
        mqtt = shipped | {"port": broker.port, "tls": mqtt["tls"]}
        shutil.copy(broker.folder / user, broker.folder / shipped["password_credential"])
        env = os.environ | {"CREDENTIALS_DIRECTORY": str(broker.folder)}
    seconds = iter(range(10_000))

    def steers():
        now = next(seconds)
        report = json.dumps({"time": now, "requests": {"video": 250 * now}})
        publish_as(
            broker, broker.port, OF_PARIS[0], report, "-u", "paris", "-P", password_of("paris")
        )
        return daemon.metric("cdn_messages_published_total", kind="split")

    options = {"mqtt": mqtt, "log": {"level": "debug"}}
    with Controller(broker.folder / "daemon", broker.port, env=env, **options) as daemon:
        wait_until(steers, "a split")
        checked = cli("check", "--config", daemon.config, env=env)
        shown = (
            daemon.log + daemon.get("") + daemon.get("metrics") + checked.stdout + checked.stderr
        )
    assert checked.returncode == 0
    assert "ACL" not in daemon.log
    assert password_of(user) not in shown


def test_a_wrong_password_is_logged_without_the_password(broker):
    mqtt = broker.by_password("cdn-controller", password_file=str(broker.folder / "ams"))
    with Controller(broker.folder / "daemon", broker.port, mqtt=mqtt) as daemon:
        daemon.wait_for_log("Not authorized")
        assert daemon.metric("cdn_broker_connected") == 0
    assert password_of("ams") not in daemon.log


def test_the_script_keeps_keys_private_and_never_overwrites_one(tmp_path):
    issue_cert(tmp_path, "paris").check_returncode()
    keys = {path: path.read_bytes() for path in tmp_path.glob("*.key")}
    assert [path.stat().st_mode & 0o077 for path in keys] == [0, 0]
    for name in "paris", "ca", "a/b":
        refused = issue_cert(tmp_path, name)
        assert (refused.returncode, name in refused.stderr) == (2, True)
    assert keys == {path: path.read_bytes() for path in tmp_path.glob("*.key")}
