"""Snapshots on disk.

Each is one NumPy .npz archive, replaced atomically and checked by the archive's own CRCs. The entry
`manifest` is JSON: the format version, the names along the axes, and each array's axes and shape.
An array that is mostly zero is stored as `KEY` (its other values) and `KEY@` (their flat indices).
An earlier format is brought up to date as it is read, by the table in `migrations`.
"""

import errno
import json
import logging
import os
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from controller.base.atomic import lock_folder, replacing, synced
from controller.base.names import Names
from controller.base.snapshot import AxisArray, Snapshot
from controller.daemon.migrations import FORMAT, migrated
from controller.errors import InputError

log = logging.getLogger(__name__)


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock: int | None = None
        self._failing: set[str] = set()

    @property
    def healthy(self) -> bool:
        """Whether the last save of every snapshot succeeded."""
        return not self._failing

    def try_lock(self) -> bool:
        """Become the only writer, unless another process is. The lock ends with the process."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor = lock_folder(self.folder)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                return True
            raise InputError(f"cannot use state_dir {self.folder}: {error.strerror}") from None
        if descriptor is None:
            return False
        self._lock = descriptor
        return True

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def load(self, name: str) -> tuple[Snapshot, Names] | None:
        """None if there is no such snapshot, or if it was damaged and has been set aside."""
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return _unpack(archive, path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except PermissionError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have their own kinds
            aside = path.with_name(f"{path.name}.damaged-{time.time_ns()}")
            log.error("%s is damaged (%s); it is kept as %s", path, error, aside.name)
            with suppress(OSError):
                path.rename(aside)
            return None

    def save(self, name: str, snapshot: Snapshot, names: Names) -> None:
        """Never raises for the disk: steering traffic matters more than remembering how."""
        path, draft = self.folder / f"{name}.npz", self.folder / f"{name}.tmp"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(path, draft), synced(draft) as file:
                np.savez(file, **_pack(snapshot, names))
            if self._lock is not None:
                os.fsync(self._lock)
        except OSError as error:
            if self.healthy:
                log.error("cannot save state to %s: %s; control goes on", path, error.strerror)
            self._failing.add(name)
        else:
            if self._failing == {name}:
                log.info("state is being saved again")
            self._failing.discard(name)

    def is_behind(self, name: str) -> bool:
        return name in self._failing


def _pack(snapshot: Snapshot, names: Names) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, (_, values) in snapshot.items():
        entries[key] = values
        if values.dtype.kind == "f" and 4 * np.count_nonzero(values) < values.size:
            entries[f"{key}@"] = where = np.flatnonzero(values)
            entries[key] = values.ravel()[where]
    arrays = {key: {"axes": axes, "shape": v.shape} for key, (axes, v) in snapshot.items()}
    manifest = json.dumps({"format": FORMAT, "names": asdict(names), "arrays": arrays})
    return {"manifest": np.frombuffer(manifest.encode(), dtype=np.uint8), **entries}


def _unpack(archive: Any, path: Path) -> tuple[Snapshot, Names]:
    manifest = json.loads(archive["manifest"].tobytes())
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{path} was written by a newer cdn-controller (format {manifest['format']}; this one "
            f"reads up to {FORMAT}). Upgrade, or move it away to start from the live placement"
        )
    snapshot = {}
    for key, layout in manifest["arrays"].items():
        values = archive[key]
        if f"{key}@" in archive:
            stored, values = values, np.zeros(layout["shape"], dtype=values.dtype)
            values.flat[archive[f"{key}@"]] = stored
        snapshot[key] = AxisArray(tuple(layout["axes"]), values.reshape(layout["shape"]))
    names = Names(**{axis: tuple(labels) for axis, labels in manifest["names"].items()})
    return migrated(snapshot, manifest["format"]), names
