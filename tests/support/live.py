"""The real daemon as a process, and a plain MQTT client that shares no code with it."""

import json
import re
import signal
import threading
import time
import urllib.error
import urllib.request
from collections import defaultdict

import paho.mqtt.client as paho
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.configs import settings
from tests.support.servers import CLI, Service, wait_until

PERIOD = 0.2


def live_settings(port, **overrides):
    """Quick rounds, no agents, and the solver that starts fastest."""
    quick = {
        "mqtt": {"port": port, "keepalive": "5s"},
        "http": {"listen": "127.0.0.1:0"},
        "sample_period": "200ms",
        "interval": "400ms",
        "rollout": {"confirm": False, "warmup": "200ms", "scale_down_delay": "400ms"},
        "solver": {"method": "greedy", "time_limit": "5s"},
    }
    return settings(**quick | overrides)


class Controller(Service):
    """`cdn-controller run`, with its config, state and log in `folder`."""

    def __init__(self, folder, port, *flags, env=None, **overrides):
        folder.mkdir(exist_ok=True)
        self.folder, self.port, self.flags, self.env = folder, port, flags, env
        self.config, self.state = folder / "config.yaml", folder / "state"
        self._runs = 0
        self.configure(**overrides)

    def configure(self, **overrides):
        self.config.write_text(yaml.safe_dump(live_settings(self.port, **overrides)))

    def reload(self, **overrides):
        self.configure(**overrides)
        self.process.send_signal(signal.SIGHUP)

    def start(self):
        self._runs += 1
        command = [*CLI, "run", "--config", self.config, *self.flags]
        return self.launch(command, self.folder / f"{id(self)}-{self._runs}.log", self.env)

    def wait_for_log(self, pattern):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return wait_until(found, f"{pattern!r} in the log")

    @property
    def url(self):
        return self.wait_for_log(r"http://[\d.]+:\d+/")[0]

    def get(self, path):
        with urllib.request.urlopen(self.url + path, timeout=30) as response:
            return response.read().decode()

    def status(self, path):
        try:
            self.get(path)
        except urllib.error.HTTPError as error:
            error.close()
            return error.code
        return 200

    def wait_for_samples(self, count):
        """Give the daemon the chance to do something that it should not."""
        goal = self.metric("cdn_samples_total") + count
        wait_until(lambda: self.metric("cdn_samples_total") >= goal, f"{count} samples")

    def metric(self, name, **labels):
        """The sum of the matching series; None if there is none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("metrics"))
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None


class Peer:
    """Records the controller's topics, and reports counters at the `rates` given for each node."""

    def __init__(self, port, **rates):
        self.rates = rates
        self.history, self.latest, self.topics, self.cleared = [], {}, set(), set()
        self._closing, self._listening = threading.Event(), threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("cdn/#", qos=1)
        client.on_subscribe = lambda *_: self._listening.set()
        client.on_message = self._record
        client.reconnect_delay_set(0.1, 0.5)
        client.connect("127.0.0.1", port)
        self._reporter = threading.Thread(target=self._report)

    def publish(self, topic, payload, retain=False):
        body = payload if isinstance(payload, bytes) else json.dumps(payload)
        return self._client.publish(f"cdn/{topic}", body, qos=1, retain=retain)

    def replicas(self, site=None):
        topics = [f"sites/{name}/replicas" for name in ([site] if site else ["ams", "fra"])]
        commands = [self.latest.get(topic) or {"replicas": {}} for topic in topics]
        return sum(sum(command["replicas"].values()) for command in commands)

    def split(self, node):
        return (self.latest.get(f"access/{node}/split") or {"split": {}})["split"].get("video", {})

    def commands(self, since=0):
        wanted = ("/replicas", "/split")
        return [(t, body) for t, body in self.history[since:] if t.endswith(wanted) and body]

    @property
    def epoch(self):
        return max((body["epoch"] for _, body in self.commands()), default=0)

    @property
    def controller(self):
        return self.latest.get("controller/status") or {}

    def wait_for_replicas(self, least, most, each=0):
        """`each` is the least at either site. A first plan may have heard of one node alone, and
        its wide margin then makes up a total that looks like that of two."""

        def reached():
            counts = self.replicas("ams"), self.replicas("fra")
            return least <= sum(counts) <= most and min(counts) >= each

        wait_until(reached, f"{least} to {most} replicas")

    def sites_connect(self):
        """Or, with `rollout.confirm`, they are given up if the first plan takes a whole grace."""
        for site in "ams", "fra":
            self.publish(f"sites/{site}/status", {"online": True}, retain=True).wait_for_publish(30)

    def site_obeys(self, site):
        command = self.latest[f"sites/{site}/replicas"]
        status = {"online": True, "epoch": command["epoch"], "ready": command["replicas"]}
        self.publish(f"sites/{site}/status", status, retain=True)

    def node_obeys(self, node):
        status = {"online": True, "epoch": self.latest[f"access/{node}/split"]["epoch"]}
        self.publish(f"access/{node}/status", status, retain=True)

    def assert_epochs_rise(self):
        epochs = defaultdict(list)
        for topic, body in self.commands():
            epochs[topic].append(body["epoch"])
        assert all(seen == sorted(set(seen)) for seen in epochs.values())

    def assert_commands_are_coherent(self):
        """`add` and `remove` are true differences, and splits are whole and point at replicas."""
        self.assert_epochs_rise()
        held = defaultdict(int)
        for topic, body in self.commands():
            if "split" in body:
                shares = body["split"]["video"]
                assert abs(sum(shares.values()) - 1) < 1e-6
                assert all(held[site] or site == "origin" for site in shares)
            else:
                site = topic.split("/")[1]
                held[site] += body["add"].get("video", 0) - body["remove"].get("video", 0)
                assert held[site] == body["replicas"]["video"]

    def _record(self, _client, _data, message):
        topic = message.topic.removeprefix("cdn/")
        self.topics.add(topic)
        if not message.payload:
            self.cleared.add(topic)
        if topic.endswith(("/replicas", "/split")) or topic == "controller/status":
            body = json.loads(message.payload) if message.payload else None
            self.history.append((topic, body))
            self.latest[topic] = body

    def _report(self):
        counts, last = {}, time.time()
        while not self._closing.wait(PERIOD / 2):
            now = time.time()
            for node, rate in dict(self.rates).items():
                counts[node] = counts.get(node, 0) + rate * (now - last)
                if self._client.is_connected():
                    report = {"time": now, "requests": {"video": round(counts[node])}}
                    self.publish(f"counters/{node}", report)
            last = now

    def __enter__(self):
        self._client.loop_start()
        self._reporter.start()
        wait_until(self._listening.is_set, "the subscription")
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._reporter.join()
        self._client.disconnect()
        self._client.loop_stop()
