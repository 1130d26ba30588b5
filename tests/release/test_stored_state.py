"""Format 1 reaches the daemon's loop whole, by the way that a start takes.

The archives are decoded here, so that a reader that drops an array cannot vouch for itself.
"""

import json
import shutil

import numpy as np
import pytest

from controller.control.demand import Meter
from controller.daemon.engine import Engine
from controller.daemon.store import Store
from tests.release.facts import HERE, assert_kept
from tests.support.bench import START
from tests.support.configs import config

STORED = HERE.parent / "daemon" / "stored" / "format-1"
LATER = START + 600
AGED = {"silence.fresh", "outlook.recent"}
"""A start takes one empty sample for the time away, which moves these two."""


def stored_arrays():
    for name in "commanded", "learned":
        with np.load(STORED / f"{name}.npz") as archive:
            manifest = archive["manifest"]
            text = manifest.item() if manifest.dtype.kind in "US" else manifest.tobytes()
            for key, layout in json.loads(text)["arrays"].items():
                values = archive[key]
                if f"{key}@" in archive:
                    values = np.zeros(layout["shape"], values.dtype)
                    values.flat[archive[f"{key}@"]] = archive[key]
                yield key, tuple(layout["axes"]), values.reshape(layout["shape"])


def test_the_sample_keeps_its_arrays():
    assert_kept("stored-format-1", (key for key, *_ in stored_arrays()))


@pytest.mark.parametrize("aged", [False, True], ids=["as opened", "after the empty sample"])
def test_every_array_reaches_the_loop(tmp_path, monkeypatch, aged):
    engine = Engine(config(), Store(shutil.copytree(STORED, tmp_path / "state")), shadow=False)
    if not aged:
        monkeypatch.setattr(engine.loop, "sample", lambda *_: None)
    meter = Meter(engine.loop.names, period=10, forget_after=900, max_reporters=4)
    meter.restore(*engine.restore(LATER, LATER), LATER)
    held = engine.loop.commanded() | engine.loop.learned()
    held |= {f"meter.{key}": entry for key, entry in meter.snapshot().items()}

    for key, axes, values in stored_arrays():
        assert (held[key].axes, held[key].values.shape) == (axes, values.shape), key
        if key.endswith(".covariance"):
            # Nudged on opening, to stay positive definite in single precision.
            np.testing.assert_allclose(held[key].values, values, rtol=1e-5, err_msg=key)
        elif not (aged and key in AGED):
            np.testing.assert_array_equal(held[key].values, values, err_msg=key)
