"""A real Prometheus, targets for it to scrape, and a stand-in that answers as a test wishes."""

import json
import re
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.request import urlopen

import yaml

from tests.support.servers import free_port, program, wait_until

GUIDE = Path(__file__).parents[2] / "docs/prometheus.md"


def guide_settings(url, **more):
    """The config of the guide, pointed at `url`."""
    [text] = re.findall(r"(?s)```yaml\n(.*?)```", GUIDE.read_text(encoding="utf-8"))
    settings = yaml.safe_load(text)
    settings["demand"]["prometheus"] |= {"url": url} | more
    return settings


def series(node, content="video"):
    return f'edge_requests_total{{env="prod",pop="{node}",service="{content}"'


class Web:
    """Answers each GET with `answer(request)`: a status and a body, or raw bytes."""

    def __init__(self, answer=None, context=None):
        web, self.answer = self, answer or self.answer

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                reply = web.answer(self)
                if isinstance(reply, tuple):
                    body = reply[1] if isinstance(reply[1], str) else json.dumps(reply[1])
                    self.send_response(reply[0])
                    self.send_header("Content-Type", "text/plain; version=0.0.4")
                    self.end_headers()
                    reply = body.encode()
                self.wfile.write(reply)

            def log_message(self, *_):
                pass

        self._server = server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        self.address = f"127.0.0.1:{server.server_port}"
        self.url = f"{'https' if context else 'http'}://{self.address}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,)).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Target(Web):
    """A cache at `site` that counts `rate` requests a second from `node`, of 1,000 bytes each."""

    def __init__(self, node, rate, site="ams"):
        super().__init__()
        self.node, self.rate, self.site, self.up = node, rate, site, True
        self._count, self._at = 5e6, time.monotonic()

    def answer(self, _):
        now = time.monotonic()
        self._count, self._at = self._count + self.rate * (now - self._at), now
        name = f'{series(self.node)},site="{self.site}"}}'
        sizes = name.replace("requests", "bytes")
        return 200 if self.up else 503, f"{name} {self._count}\n{sizes} {self._count * 1000}\n"


class Prometheus:
    def __init__(self, folder, *targets, scrape="500ms"):
        folder.mkdir(exist_ok=True)
        self._folder, self.url = folder, f"http://127.0.0.1:{free_port()}"
        job = {"job_name": "edge", "static_configs": [{"targets": [t.address for t in targets]}]}
        settings = {"global": {"scrape_interval": scrape}, "scrape_configs": [job]}
        (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))

    def backfill(self, counters):
        """`counters` yields a series, without its closing brace, and its (time, count) pairs."""
        path = self._folder / "history.txt"
        with path.open("w") as file:
            for name, samples in counters:
                file.writelines(f"{name}}} {count} {at}\n" for at, count in samples)
            file.write("# EOF\n")
        command = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics", "--quiet"]
        subprocess.run(
            [*command, "--max-block-duration=744h", path, self._folder / "data"], check=True
        )
        path.unlink()
        return self

    def start(self):
        flags = {
            "config.file": self._folder / "prometheus.yml",
            "storage.tsdb.path": self._folder / "data",
            "storage.tsdb.retention.time": "60d",
            "web.listen-address": self.url.removeprefix("http://"),
        }
        command = [program("prometheus"), *(f"--{key}={value}" for key, value in flags.items())]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(self._ready, "Prometheus")
        return self

    def _ready(self):
        try:
            urlopen(f"{self.url}/-/ready", timeout=5).close()
        except OSError:
            return False
        return True

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
