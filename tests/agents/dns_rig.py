"""PowerDNS with the shipped config, and Unbound in front of it. Neither asks an outside server."""

import json
import sqlite3
import subprocess
import urllib.request
from contextlib import closing, suppress
from pathlib import Path

import dns.edns
import dns.message
import dns.query
import dns.rcode

from controller.agents.access.settings import AccessSettings
from controller.formats.documents import load_model
from tests.support.servers import accepts, free_ports, program, stop, wait_until

SHIPPED = Path(__file__).parents[2] / "config/access/dns"
SCHEMA = Path("/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql")
ZONE, NAME, KEY = "cdn.example.net", "video.cdn.example.net", "a test's key"
IPS = {"ams": "127.0.0.10", "ams2": "127.0.0.11", "fra": "127.0.0.20", "origin": "127.0.0.80"}


def subnets(count, first=10):
    return [f"{first}.{n // 256}.{n % 256}.0" for n in range(count)]


class NameServer:
    def resolve(self, client, kind="A", name=NAME):
        """The addresses that a client in this /24 is given, and for how long."""
        question = dns.message.make_query(name, kind, options=[dns.edns.ECSOption(client, 24)])
        reply = dns.query.udp(question, "127.0.0.1", 30, self.port)
        assert reply.rcode() == dns.rcode.NOERROR, reply
        return [each.to_text() for rrset in reply.answer for each in rrset], (
            reply.answer[0].ttl if reply.answer else 0
        )

    def sites(self, clients):
        names = {ip: name.removesuffix("2") for name, ip in IPS.items()}
        found = [{names[ip] for ip in self.resolve(client)[0]} for client in clients]
        assert all(len(each) == 1 for each in found)
        return [each.pop() for each in found]

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        stop(self.process)


class PowerDns(NameServer):
    def __init__(self, folder, *flags):
        self.folder, self.port = folder, free_ports(2)
        self._program, self.flags = program("pdns_server"), flags
        folder.mkdir(exist_ok=True)
        with closing(sqlite3.connect(folder / "zones.db")) as database:
            database.executescript(
                f"PRAGMA synchronous=OFF; PRAGMA journal_mode=WAL; {SCHEMA.read_text()}"
                f"INSERT INTO domains (id, name, type) VALUES (1, '{ZONE}', 'NATIVE');"
                "INSERT INTO records (domain_id, name, type, content, ttl) VALUES "
                f"(1, '{ZONE}', 'SOA', 'ns.{ZONE} admin.{ZONE} 1 3600 600 86400 1', 60);"
            )
        (folder / "pdns-api-key").write_text(f"{KEY}\n")

    def start(self):
        settings = [
            f"config-dir={SHIPPED}",
            f"socket-dir={self.folder}",
            "launch=gsqlite3",
            f"gsqlite3-database={self.folder / 'zones.db'}",
            "local-address=127.0.0.1",
            f"local-port={self.port}",
            f"webserver-port={self.port + 1}",
            f"api-key={KEY}",
            "security-poll-suffix=",
            "lua-health-checks-interval=1",
            "queue-limit=30000",  # By default it drops a query that a pause has held for 1.5 s.
            "disable-syslog=yes",
            "loglevel=3",
            *self.flags,
        ]
        self.process = subprocess.Popen([self._program, *(f"--{each}" for each in settings)])
        wait_until(self._ready, "PowerDNS")
        return self

    def _ready(self):
        assert self.process.poll() is None
        with suppress(OSError, dns.exception.Timeout):
            question = dns.message.make_query(ZONE, "SOA")
            return dns.query.udp(question, "127.0.0.1", 0.1, self.port) and accepts(self.port + 1)

    def wait_for_checks(self, port):
        """Until it has found every site up. Before that, one that it checked first gets all."""
        name, closed = f"checks.{ZONE}", "127.0.0.99"
        # It keeps a result for each set of options, so these are the agent's. While it has no
        # result at all it gives every address, which the closed one shows.
        addresses = ", ".join(f"'{ip}'" for ip in (*IPS.values(), closed))
        options = "{selector='all', backupSelector='all'}"
        self.put(name, "LUA", f'A "ifportup({port}, {{{addresses}}}, {options})"')
        wait_until(
            lambda: set(self.resolve("10.0.0.0", name=name)[0]) == set(IPS.values()), "the checks"
        )
        self.put(name, "LUA")

    def config(self, port):
        """The shipped config of the agent, for sites on loopback at `port`."""
        text = (SHIPPED / "agent.yaml").read_text()
        for old, new in {
            "broker.example.net": "127.0.0.1",
            ":8081": f":{self.port + 1}",
            ":53]": f":{self.port}]",
            "192.0.2.": "127.0.0.",
            "port: 80": f"port: {port}",
            "ttl: 30s": "ttl: 1s",
            "pdns-api-key": str(self.folder / "pdns-api-key"),
            "  health:\n": "  health:\n    period: 100ms\n",
        }.items():
            assert old in text
            text = text.replace(old, new)
        (path := self.folder / "agent.yaml").write_text(text)
        return path

    def settings(self, port, **changes):
        return load_model(self.config(port), AccessSettings).dns.model_copy(update=changes)

    def records(self):
        rrsets = json.loads(self._ask("GET"))["rrsets"]
        return {
            (each["name"], each["type"]): sorted(record["content"] for record in each["records"])
            for each in rrsets
            if each["type"] != "SOA"
        }

    def put(self, name, kind, *contents):
        change = {"name": f"{name}.", "type": kind, "ttl": 60, "changetype": "REPLACE"}
        self._ask("PATCH", {"rrsets": [change | {"records": [{"content": c} for c in contents]}]})

    def _ask(self, method, body=None):
        url = f"http://127.0.0.1:{self.port + 1}/api/v1/servers/localhost/zones/{ZONE}."
        data = body and json.dumps(body).encode()
        request = urllib.request.Request(url, data, {"X-API-Key": KEY}, method=method)
        with urllib.request.urlopen(request, timeout=30) as reply:
            return reply.read()


class Unbound(NameServer):
    """Refuses every name outside the zone, and would forward even the root to `server`."""

    def __init__(self, folder, server):
        self.port, self._config = free_ports(1), folder / "unbound.conf"
        self._config.write_text(f"""
server:
  interface: 127.0.0.1@{self.port}
  outgoing-interface: 127.0.0.1
  do-ip6: no
  do-not-query-localhost: no
  username: ""
  chroot: ""
  pidfile: ""
  directory: "{folder}"
  use-syslog: no
  verbosity: 0
  module-config: "subnetcache iterator"
  qname-minimisation: no
  send-client-subnet: 127.0.0.1
  max-ecs-tree-size-ipv4: 10000
  local-zone: "." refuse
  local-zone: "{ZONE}." transparent
stub-zone:
  name: "{ZONE}."
  stub-addr: 127.0.0.1@{server.port}
forward-zone:
  name: "."
  forward-addr: 127.0.0.1@{server.port}
""")

    def start(self):
        self.process = subprocess.Popen([program("unbound"), "-d", "-c", self._config])
        wait_until(lambda: accepts(self.port), "Unbound")
        return self
