import json
import os

import numpy as np
import pytest

from controller.base.names import Names
from controller.base.snapshot import saved
from controller.daemon import store as store_module
from controller.daemon.store import Store
from controller.errors import InputError

NAMES = Names(("paris", "010"), ("ams",), ("vidéo",))


def snapshot():
    sparse = np.zeros((2, 1, 50))
    sparse[1, 0, 7], sparse[0, 0, 9] = 0.25, np.nan
    return {
        "epoch": saved(7),
        "share": saved(sparse, "node", "site", "other"),
        "words": saved([["paris", "b1"]], "row", "key"),
        "nothing": saved(np.empty((0, 3)), "row", "time"),
    }


def test_what_is_saved_comes_back(tmp_path):
    Store(tmp_path).save("it", snapshot(), NAMES)
    loaded, names = Store(tmp_path).load("it")
    assert names == NAMES
    assert loaded.keys() == snapshot().keys()
    for key, (axes, values) in snapshot().items():
        assert loaded[key].axes == axes
        np.testing.assert_array_equal(loaded[key].values, values, strict=True)


def test_any_cut_or_flipped_byte_is_noticed_or_harmless(tmp_path):
    store, path = Store(tmp_path), tmp_path / "it.npz"
    store.save("it", snapshot(), NAMES)
    whole, noticed = path.read_bytes(), 0
    for at in range(0, len(whole), 7):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            if loaded := store.load("it"):
                for key, entry in snapshot().items():
                    np.testing.assert_array_equal(loaded[0][key].values, entry.values)
            else:
                [aside] = tmp_path.iterdir()
                assert aside.name.startswith("it.npz.damaged-")
                assert aside.read_bytes() == damaged
                aside.unlink()
                noticed += 1
    assert noticed > len(whole) / 7


def test_a_pickle_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "opened"),)

    manifest = {"format": 1, "names": {}, "arrays": {"a": {"axes": [], "shape": [1]}}}
    text = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
    np.savez(tmp_path / "it.npz", manifest=text, a=np.array([Trap()]))
    assert Store(tmp_path).load("it") is None
    assert not (tmp_path / "opened").exists()


def test_a_newer_format_is_refused_and_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(store_module, "FORMAT", store_module.FORMAT + 1)
        Store(tmp_path).save("it", snapshot(), NAMES)
    with pytest.raises(InputError, match="written by a newer cdn-controller"):
        Store(tmp_path).load("it")
    assert [path.name for path in tmp_path.iterdir()] == ["it.npz"]


def test_a_full_disk_keeps_the_last_good_file(tmp_path):
    store = Store(tmp_path)
    store.save("it", snapshot(), NAMES)
    (tmp_path / "it.tmp").symlink_to("/dev/full")
    store.save("it", {"epoch": saved(8)}, NAMES)
    assert not store.healthy
    assert store.load("it")[0]["epoch"].values == 7
    store.save("it", {"epoch": saved(9)}, NAMES)
    assert store.healthy
    assert store.load("it")[0]["epoch"].values == 9


def test_there_is_one_writer(tmp_path):
    first, second = Store(tmp_path), Store(tmp_path)
    assert first.try_lock()
    assert not second.try_lock()
    first.unlock()
    assert second.try_lock()
    second.unlock()


def test_a_state_dir_that_is_a_file_is_named(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match=r"cannot use state_dir .*state: File exists"):
        Store(tmp_path / "state").try_lock()
