"""An HAProxy that exists goes live on its own caches, under load, with its own names and ACLs."""

import json
import os
from collections import Counter
from contextlib import suppress

import yaml

from examples.edge.stack import guide_defaults
from tests.agents.rig import Agent, Haproxy, Nginx, get, viewers
from tests.support.servers import CLI, Service, free_ports, wait_until

CACHES = "ams1", "ams2", "fra1"
HOSTS = {"video.example.com": "/clip", "www.example.com": "/img/logo", "api.example.com": "/v1"}
ACLS = """\
 acl is_video hdr(host) -i video.example.com
 acl is_image path_beg /img/
 http-request deny if { path_beg /admin }
 use_backend be_video if is_video
 use_backend be_images if is_image
 default_backend be_api
"""


class Daemon(Service):
    def __init__(self, config, *flags):
        self._command = [*CLI, "run", "--config", config, *flags]
        self._log = config.with_name(f"daemon-{len(flags)}.log")

    def start(self):
        return self.launch(self._command, self._log, os.environ)


def existing_network(folder):
    first = free_ports(4)
    at = {name: f"127.0.0.1:{first + n}" for n, name in enumerate(("origin", *CACHES))}
    block = f"server {{ listen {at['origin']}; return 200 $http_host; }}" + "".join(
        f"server {{ listen {at[name]}; add_header X-Cache {name}; location / {{"
        f"proxy_set_header Host $http_host; proxy_pass http://{at['origin']}; }} }}"
        for name in CACHES
    )
    lines = [
        *guide_defaults().splitlines(),
        *(f"server {n} {at[n]} weight {w}" for n, w in zip(CACHES, (30, 10, 40), strict=True)),
        f"server spare {at['origin']} backup",
    ]
    proxy = Haproxy(folder, dict.fromkeys(("be_video", "be_images", "be_api"), lines))
    text = proxy.config.read_text()
    proxy.config.write_text(text.replace(" use_backend %[path,field(2,/)]\n", ACLS))
    return Nginx(folder, "caches", block, first), proxy


def test_from_shadow_mode_to_live_control_with_no_failed_request(folder, controller):
    caches, proxy = existing_network(folder)
    page, fixed = free_ports(1), {"fixed": {"video": 2, "images": 2}}
    daemon = {
        "mqtt": {"port": controller.port},
        "http": {"listen": f"127.0.0.1:{page}"},
        "sample_period": "500ms",
        "interval": "1s",
        "solver": {"method": "greedy"},
        "contents": {name: {"replica_capacity": 500} for name in ("video", "images")},
        "sites": {"ams": fixed, "fra": fixed},
        "access_nodes": {"paris": {"distances": {"ams": 9, "fra": 14}}},
    }
    names = {
        "backends": {"be_video": "video", "be_images": "images"},
        "servers": {"ams1": "ams", "ams2": "ams", "fra1": "fra", "spare": "origin"},
    }
    (folder / "controller.yaml").write_text(yaml.safe_dump(daemon))
    (folder / "access.yaml").write_text(yaml.safe_dump({"haproxy": names}))
    flags = "--haproxy", proxy.socket, "--config", folder / "access.yaml", "--period", "500ms"

    def loads():
        with suppress(OSError, ValueError):
            sites = json.loads(get(page, "/status.json")[1])["sites"]
            return {site["name"]: site["load"] for site in sites}
        return {}

    def served_next(count):
        first = len(seen)
        wait_until(lambda: len(seen) >= first + 3 * count, "requests")
        return Counter(cache for host, *_, cache in seen[first:] if host == "video.example.com")

    configured = {"ams1": 30, "ams2": 10, "fra1": 40, "spare": 1}
    with (
        caches,
        proxy,
        viewers(proxy.port, HOSTS) as seen,
        Agent(folder, controller.port, "access", "--node", "paris", *flags),
    ):
        with Daemon(folder / "controller.yaml", "--shadow"):
            wait_until(lambda: loads().get("fra"), "the shadow to see what fra serves")
        assert proxy.weights("be_video") == configured

        with Daemon(folder / "controller.yaml"):
            steered = {"ams1": 256, "ams2": 85, "fra1": 0, "spare": 1}
            wait_until(lambda: proxy.weights("be_video") == steered, "the nearest site")
            assert served_next(20).keys() >= {"ams1", "ams2"}
            for server in "ams1", "ams2":
                proxy.ask(f"set server be_video/{server} state maint")
            wait_until(lambda: proxy.weights("be_video")["fra1"], "the failover")
            assert served_next(20)["fra1"] >= 19
            wait_until(lambda: loads().get("fra"), "the page to show it")
            assert proxy.weights("be_api") == configured
            assert get(proxy.port, "/admin")[0] == 403

    assert {entry[:3] for entry in seen} == {(host, 200, host) for host in HOSTS}
    assert not any(topic.endswith("/replicas") for topic, said in controller.heard.items() if said)
