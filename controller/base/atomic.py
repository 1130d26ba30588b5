"""Files that readers see whole or not at all, and folders that have one writer."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[Path]:
    """A draft to write, which becomes `path` if the block succeeds and is removed if not.

    The default draft is this process's own. A sole writer should name a fixed one, so that
    crashes cannot pile drafts up.
    """
    draft = draft or path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


@contextmanager
def synced(path: Path) -> Iterator[BinaryIO]:
    """A file to write, whose contents are on the disk when the block ends."""
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def replace_file(path: Path, data: bytes) -> None:
    """Keeps the file's permissions. Even a power cut leaves the old contents or the new."""
    # The leading dot keeps the draft out of a proxy's `include *`.
    with replacing(path, path.with_name(f".{path.name}.new")) as draft:
        with synced(draft) as file:
            file.write(data)
        with suppress(FileNotFoundError):
            shutil.copymode(path, draft)


def lock_folder(folder: Path) -> int | None:
    """A descriptor that holds the lock until it is closed, or None if another holds it."""
    # Locking the folder itself needs no free space, and leaves no file to go stale.
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            return None
        raise
    return descriptor
