import pytest

from controller.agents.access.settings import AccessSettings
from controller.cli import main
from controller.config.load import load_config
from controller.formats.documents import load_model
from tests.agents.rig import Haproxy
from tests.support.servers import free_ports


@pytest.fixture
def two(caches):
    return [f"server {name} {caches[name].address}" for name in ("ams", "fra")]


def init(socket, folder, node="paris"):
    return main(["init", "--haproxy", str(socket), "--node", node, "--dir", str(folder)])


def written(folder):
    agent = load_model(folder / "agent.yaml", AccessSettings)
    return load_config(folder / "controller.yaml"), agent.haproxy


def test_servers_become_fixed_sites_at_the_shares_that_they_have(folder, caches, two):
    ams, origin = caches["ams"].address, caches["origin"].address
    more = f"server again {ams} backup", f"server spare {origin} backup"
    images = [f"{two[0]} weight 3", f"{two[1]} weight 0", f"server origin {origin}"]
    with Haproxy(folder, {"video": [*two, *more], "images": images, "api": two[:1]}) as proxy:
        assert init(proxy.socket, folder / "new") == 0
    config, agent = written(folder / "new")
    assert {name: site.fixed for name, site in config.sites.items()} == {
        "ams": {"video": 1, "images": 1},
        "fra": {"video": 1},
    }
    assert config.access_nodes["paris"].pinned_split == {
        "video": {"ams": 0.5, "fra": 0.5},
        "images": {"ams": 0.75, "origin": 0.25},
    }
    assert (agent.servers, agent.unmanaged) == ({"again": "ams", "spare": "origin"}, ["api"])


def test_names_stay_text(folder, caches):
    names = "no", "010", "1:30", "1e3", "null", "a:", "-a", "_-a", ".inf", "x" * 130, "x" * 131
    servers = [f"server {name} {caches['ams'].address}" for name in names]
    with Haproxy(folder, dict.fromkeys(names, servers)) as proxy:
        socket = folder / "a: #\"b' {é}"
        socket.symlink_to(proxy.socket)
        assert init(socket, folder, node="2024-01-01") == 0
    config, agent = written(folder)
    assert agent.socket == str(socket)
    assert list(config.access_nodes) == ["2024-01-01"]
    assert sorted(map(agent.site_of, names)) == sorted(config.sites)
    assert sorted(map(agent.content_of, names)) == sorted(config.contents)
    assert config.sites.keys() >= set(names[:6])


def test_it_says_what_would_defeat_steering(folder, two, capsys):
    backends = {
        "cookies": ["cookie id insert", *two],
        "table": ["stick-table type ip size 1k", "stick on src", *two],
        "least": ["balance leastconn", *two],
        "hashed": ["balance uri", "hash-type consistent", *two],
        "static": ["balance static-rr", *two],
        "asked": [f"{line} agent-check agent-port {free_ports(1)}" for line in two],
    }
    with Haproxy(folder, backends) as proxy:
        assert init(f"127.0.0.1:{proxy.admin_port}", folder) == 0
    config, agent = written(folder)
    assert set(config.contents) == {"cookies", "table", "least"}
    assert set(agent.unmanaged) == {"hashed", "static", "asked"}
    files = "".join(path.read_text() for path in folder.glob("*.yaml"))
    said = capsys.readouterr().err
    for words in (
        "cookies has sticky sessions",
        "stick table table",
        "balance leastconn",
        "balance uri",
        "balance static-rr",
        "agent-check",
        "no health check for ams, fra",
        "has no backup",
    ):
        assert words in files
        assert words in said


@pytest.mark.parametrize("name", ["controller.yaml", "agent.yaml"])
def test_it_never_replaces_a_file(folder, two, name, capsys):
    (folder / name).write_text("mine")
    with Haproxy(folder, {"video": two}) as proxy:
        assert init(proxy.socket, folder) == 2
    assert {path.name: path.read_text() for path in folder.glob("*.yaml")} == {name: "mine"}
    assert f"{name}: File exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("level", "words"), [("user", "needs `level admin`"), ("admin", "`balance uri` hashes")]
)
def test_nothing_is_written_if_nothing_can_be_steered(folder, two, level, words, capsys):
    with Haproxy(folder, {"video": ["balance uri", *two]}, level) as proxy:
        assert init(proxy.socket, folder) == 2
    assert words in capsys.readouterr().err
    assert not list(folder.glob("*.yaml"))


def test_a_missing_socket_is_named(folder, capsys):
    assert init(folder / "absent.sock", folder) == 1
    assert "absent.sock: No such file" in capsys.readouterr().err
    assert init(folder / "two\nlines", folder) == 2
    assert "control characters" in capsys.readouterr().err
