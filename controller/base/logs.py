"""Log lines on stderr, as text or JSON, and a guard against floods of them."""

import json
import logging
import os
import sys
from datetime import UTC, datetime


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, ensure_ascii=False)


def configure(level: str = "info", style: str = "text") -> None:
    """Send this package's log to stderr. `extra={"fields": {...}}` adds keys to a JSON line."""
    # The journal stamps each line itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        _JsonLines() if style == "json" else logging.Formatter(f"{stamp}%(levelname)s %(message)s")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("controller").setLevel(level.upper())


class Throttled:
    """Logs a warning of each kind at most once a period, and says how many it left out."""

    def __init__(self, log: logging.Logger, period: float = 60.0) -> None:
        self._log = log
        self._period = period
        self._kinds: dict[str, tuple[float, int]] = {}

    def warning(self, kind: str, now: float, text: str) -> None:
        """`kind` must come from a small fixed set, since each one is remembered."""
        quiet_until, skipped = self._kinds.get(kind, (now, 0))
        if now < quiet_until:
            self._kinds[kind] = quiet_until, skipped + 1
            return
        self._kinds[kind] = now + self._period, 0
        self._log.warning("%s%s", text, f" (and {skipped} more like it)" if skipped else "")
