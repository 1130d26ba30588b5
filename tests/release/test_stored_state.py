"""Format 1 reaches the loop by the way that a start takes: as it is, or as a migration says.

The archives are decoded here, so that a reader that drops an array cannot vouch for itself.
"""

import json
import shutil

import numpy as np
import pytest

from controller.base.names import Names
from controller.base.snapshot import AxisArray, carry_over, part
from controller.config.schema import Forecasting
from controller.control.demand import Meter
from controller.control.forecast import make_forecaster
from controller.daemon.engine import Engine
from controller.daemon.migrations import MIGRATIONS, Converted, Dropped, migrated
from controller.daemon.store import Store
from tests.release.facts import HERE, assert_kept
from tests.support.bench import START
from tests.support.configs import config

STORED = HERE.parent / "daemon" / "stored" / "format-1"
FORECAST = "outlook.forecast.adaptive"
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


def opened(tmp_path, monkeypatch, aged=False):
    engine = Engine(config(), Store(shutil.copytree(STORED, tmp_path / "state")), shadow=False)
    if not aged:
        monkeypatch.setattr(engine.loop, "sample", lambda *_: None)
    meter = Meter(engine.loop.names, period=10, forget_after=900, max_reporters=4)
    meter.restore(*engine.restore(LATER, LATER), LATER)
    held = engine.loop.commanded() | engine.loop.learned()
    return held | {f"meter.{key}": entry for key, entry in meter.snapshot().items()}


@pytest.mark.parametrize("aged", [False, True], ids=["as opened", "after the empty sample"])
def test_every_array_reaches_the_loop_or_has_a_migration(tmp_path, monkeypatch, aged):
    held = opened(tmp_path, monkeypatch, aged)
    entries = [entry for entries in MIGRATIONS.values() for entry in entries]
    dropped = {e.old for e in entries if isinstance(e, Dropped) and e.reason}
    converted = {k for e in entries if isinstance(e, Converted) for k in {*e.old} - {*e.kept}}

    for key, axes, values in stored_arrays():
        if key in dropped:
            assert key not in held
        elif key not in converted:
            assert (held[key].axes, held[key].values.shape) == (axes, values.shape), key
            if not (aged and key in AGED):
                np.testing.assert_array_equal(held[key].values, values, err_msg=key)


def test_the_splits_keep_every_share(tmp_path, monkeypatch):
    held = opened(tmp_path, monkeypatch)
    for key, axes, values in stored_arrays():
        if axes == ("node", "site", "content"):
            found = np.zeros_like(values)
            found[tuple(held["links"].values)] = held[key].values
            np.testing.assert_array_equal(found, values, err_msg=key)


def test_the_forecaster_keeps_its_level_and_its_fit(tmp_path, monkeypatch):
    held = part(f"{FORECAST}.baseline", opened(tmp_path, monkeypatch))
    old = {key.removeprefix(f"{FORECAST}.baseline."): values for key, _, values in stored_arrays()}
    np.testing.assert_array_equal(held["level"].values, old["levels"][1])
    np.testing.assert_array_equal(held["lags"].values, old["lags"])
    # Three lags, the day and the week, of seven features; and their places in the upper triangle.
    np.testing.assert_array_equal(held["weights"].values, old["rls.weights"][[0, 1, 2, 4, 5]])
    diagonal = old["rls.covariance"][[0, 7, 13, 22, 25]]
    np.testing.assert_array_equal(held["covariance"].values, diagonal)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("level", "std"), [(1000, 50), (0, 0), (1e20, 1e19)])
def test_the_forecaster_keeps_its_variance_and_can_learn_on(level, std):
    """The sample's demand is constant, so it is given a level and errors here."""
    old = {key: AxisArray(axes, values) for key, axes, values in stored_arrays()}
    for key, value in {
        "baseline.levels": level,
        "baseline.lags": level,
        "last": level,
        "spread.squares": 0.25 * std**2,
        "spread.sizes": 0.25 * level**1.1,
    }.items():
        old[f"{FORECAST}.{key}"].values[:] = value
    names, forecaster = (
        Names(("paris", "warsaw"), (), ("video",)),
        make_forecaster(Forecasting(), 2, 1, 10),
    )
    state = part("outlook.forecast", migrated(old, written_as=1))
    forecaster.restore(carry_over(state, names, forecaster.snapshot(), names))
    if level < 1e12:
        assert np.ravel(forecaster.forecast(1)) == pytest.approx([level] * 2 + [std] * 2, rel=0.05)

    for t in range(40):
        forecaster.update(np.full((2, 1), 500.0), LATER + 10 * t)
    mean, std = forecaster.forecast(1)
    assert mean + 2.33 * std == pytest.approx(500, rel=0.25)
