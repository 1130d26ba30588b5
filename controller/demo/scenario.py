"""The built-in day: a European network, with a flash crowd in the afternoon."""

from datetime import UTC, datetime

import numpy as np

from controller.base.arrays import Floats
from controller.config import Config
from controller.demo.script import Script
from controller.formats.trace import Trace

_PERIOD = 60
_FIRST_HOUR, _CROWD_HOUR = 5, 14
_SITES = {"ams": 24, "fra": 24, "mad": 12, "waw": 12}
_NODES = {
    # Requests a second at the evening peak, those of the crowd, and milliseconds to each site.
    "london": (800, 150, (8, 14, 28, 30)),
    "paris": (650, 500, (10, 11, 21, 28)),
    "berlin": (600, 100, (12, 9, 38, 11)),
    "madrid": (450, 1900, (30, 29, 2, 46)),
    "milan": (400, 250, (18, 11, 25, 24)),
    "warsaw": (350, 50, (23, 19, 46, 2)),
}


def built_in_day() -> Script:
    settings = {
        "sample_period": f"{_PERIOD}s",
        "interval": "5m",
        "max_distance": 35,
        "survive": 1,
        "costs": {"distance": 0.01},
        "rollout": {"warmup": "2m", "scale_down_delay": "10m"},
        "contents": {"video": {"replica_capacity": 100}},
        "sites": {site: {"max_replicas": slots} for site, slots in _SITES.items()},
        "access_nodes": {
            node: {"distances": dict(zip(_SITES, distances, strict=True))}
            for node, (*_, distances) in _NODES.items()
        },
    }
    peak, crowd = np.array([node[:2] for node in _NODES.values()]).T
    hour = _FIRST_HOUR + np.arange(0, 24, _PERIOD / 3600)[:, None]
    daily = 0.18 + 0.4 * np.exp(-(((hour - 12) / 4) ** 2)) + 0.8 * np.exp(-(((hour - 21) / 3) ** 2))
    since = (hour - _CROWD_HOUR).clip(min=0)
    surge = 1.35 * (1 - np.exp(-((since / 0.3) ** 2))) * np.exp(-((since / 1.2) ** 2) - since / 3)
    mean = peak * daily + crowd * surge
    counts = np.random.default_rng(0).poisson(_PERIOD * mean * _noise(mean.shape))
    start = datetime(2026, 6, 1, _FIRST_HOUR, tzinfo=UTC).timestamp()
    return Script(
        Config.model_validate(settings),
        Trace(start, _PERIOD, counts[:, :, None] / _PERIOD),
        f"A day in Europe. At {_CROWD_HOUR}:00 a flash crowd hits Madrid, with no warning.",
    )


def _noise(shape: tuple[int, ...]) -> Floats:
    drift = np.random.default_rng(1).normal(0, 0.015, shape)
    for sample in range(1, len(drift)):
        drift[sample] += 0.9 * drift[sample - 1]
    return np.exp(drift)
