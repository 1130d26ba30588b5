"""Every state format that was released still opens, whole.

`stored/format-N` was written by `python -m tests.daemon.test_stored_formats` while N was current.
A new format adds a folder; the old ones never change. Until the current format has its folder, a
sample is written on the spot.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from controller.base.snapshot import nest, part
from controller.control.demand import Meter
from controller.control.loop import Loop
from controller.control.stored_links import relinked
from controller.daemon.engine import Engine
from controller.daemon.store import FORMAT, Store
from controller.protocol.messages import Counters
from tests.support.bench import START, Bench
from tests.support.configs import config

STORED = Path(__file__).parent / "stored"
LATER = START + 600
RECOMPUTED = {"rollout.readiness.delivered"}
"""Read back only for a site whose replicas keep crashing. Elsewhere it is what is ready."""


def new_meter(names):
    return Meter(names, period=10, forget_after=900, max_reporters=4)


def write_sample(folder):
    loop = Bench().run([950, 250], 60).loop
    meter = new_meter(loop.names)
    meter.report(0, "", Counters(boot="b1", time=LATER, requests={"video": 570_000}), LATER)
    store = Store(folder)
    store.save("commanded", loop.commanded(), loop.names)
    store.save("learned", loop.learned() | nest("meter", meter.snapshot()), loop.names)


@pytest.fixture(params=range(1, FORMAT + 1))
def store(request, tmp_path):
    sample = STORED / f"format-{request.param}"
    if request.param == FORMAT and not sample.exists():
        write_sample(sample := tmp_path / "sample")
    return Store(shutil.copytree(sample, tmp_path / "state"))


def test_the_daemon_carries_on_from_it(store):
    engine = Engine(config(), store, shadow=False)
    meter = new_meter(engine.loop.names)
    meter.restore(*engine.restore(LATER, LATER), LATER)
    meter.report(0, "", Counters(boot="b1", time=LATER + 10, requests={"video": 579_500}), LATER)

    view = engine.loop.view(LATER)
    assert view.epoch > 0
    assert view.ready.tolist() == view.desired.tolist() == [[10], [3]]
    assert view.network.links.by_node(view.share) == pytest.approx(1)
    assert view.forecast.ravel() == pytest.approx([950, 250], rel=0.01)
    assert meter.sample(LATER + 10)[0] == 950


def test_no_stored_array_is_dropped(store):
    loop = Loop(config())
    (commanded, names), (learned, _) = store.load("commanded"), store.load("learned")
    meter = new_meter(names)
    loop.restore_commanded(commanded, names, LATER)
    loop.restore_learned(learned, names, LATER)
    meter.restore(part("meter", learned), names, LATER)

    commanded = relinked(commanded, names, loop.network.links, names)
    del commanded["links"]
    held = loop.commanded() | loop.learned() | nest("meter", meter.snapshot())
    for key, (_, values) in (commanded | learned).items():
        if key not in RECOMPUTED:
            np.testing.assert_array_equal(held[key].values, values, err_msg=key)


if __name__ == "__main__":
    write_sample(STORED / f"format-{FORMAT}")
