"""Small files that must be whole after a crash, and whose loss must not stop an agent."""

import logging
import time
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import TypeAdapter, ValidationError

from controller.base.atomic import replace_file
from controller.base.logs import Throttled

log = logging.getLogger(__name__)

T = TypeVar("T")


class JsonStateFile(Generic[T]):
    """One value as a JSON file."""

    def __init__(self, path: Path, kind: type[T]) -> None:
        self._path, self._adapter = path, TypeAdapter(kind)
        self._written = b""
        self._warnings = Throttled(log)

    def load(self) -> T | None:
        try:
            return self._adapter.validate_json(self._path.read_bytes())
        except FileNotFoundError:
            pass
        except OSError as error:
            log.warning("starting without %s: %s", self._path, error.strerror)
        except ValidationError:
            log.warning("starting without %s: it is damaged", self._path)
        return None

    def save(self, value: T) -> None:
        data = self._adapter.dump_json(value)
        try:
            if data != self._written:
                replace_file(self._path, data)
                self._written = data
        except OSError as error:
            text = f"cannot save {self._path}: {error.strerror}"
            self._warnings.warning("save", time.monotonic(), text)
