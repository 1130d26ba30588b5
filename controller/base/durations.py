"""Durations as people write them: 500ms, 10s, 5m, 1h30m."""

import re

_SECONDS = {"d": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0, "ms": 0.001}
_PART = r"(\d{1,12}(?:\.\d{1,9})?) ?(ms|s|m|h|d)"
DURATION_PATTERN = rf"^(?:{_PART} ?)+$"


def parse_duration(text: str) -> float:
    """Seconds in `text`. A bare number is refused, since its unit would be a guess."""
    if not re.match(DURATION_PATTERN, text.strip()):
        raise ValueError(f"{text!r} is not a duration; give a unit, as in 500ms, 10s, 5m, 2h or 1d")
    return sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(_PART, text))


def format_duration(seconds: float) -> str:
    """The largest unit that states `seconds` as a whole number."""
    for unit, size in _SECONDS.items():
        amount = seconds / size
        if amount >= 1 and abs(amount - round(amount)) < 1e-9:
            return f"{round(amount)}{unit}"
    return f"{seconds:.9f}".rstrip("0").rstrip(".") + "s"
