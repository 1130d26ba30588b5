"""Sizes and bandwidths as people write them: 1.5MB, 200KiB, 10Gbit/s."""

import re

_PREFIXES = {"": 1.0} | {p: 1000.0**n for n, p in enumerate("KMGT", 1)}
_PREFIXES |= {f"{p}I": 1024.0**n for n, p in enumerate("KMGT", 1)}
_AMOUNT = r"(\d{1,15}(?:\.\d{1,9})?) ?((?:[kKMGT]i?)?)"
SIZE_PATTERN = rf"^{_AMOUNT}B$"
BANDWIDTH_PATTERN = rf"^{_AMOUNT}(bit/s|b/s|bps|B/s)$"


def parse_size(text: str) -> float:
    """Bytes."""
    if not (match := re.match(SIZE_PATTERN, text.strip())):
        raise ValueError(f"{text!r} is not a size; give a unit, as in 800B, 200kB, 64KiB or 1.5MB")
    return float(match[1]) * _PREFIXES[match[2].upper()]


def parse_bandwidth(text: str) -> float:
    """Bits a second."""
    if not (match := re.match(BANDWIDTH_PATTERN, text.strip())):
        raise ValueError(f"{text!r} is not a bandwidth; give a unit, as in 500Mbit/s or 10Gbit/s")
    return float(match[1]) * _PREFIXES[match[2].upper()] * (8 if match[3] == "B/s" else 1)


def format_size(size: float) -> str:
    return _with_prefix(size, "B")


def format_bandwidth(bandwidth: float) -> str:
    return _with_prefix(bandwidth, "bit/s")


def _with_prefix(value: float, unit: str) -> str:
    """The largest prefix that loses no digit."""
    for prefix in "TGMk":
        amount = value / _PREFIXES[prefix.upper()]
        if amount >= 1 and abs(amount - round(amount, 3)) < 1e-12:
            return f"{amount:.12g}{prefix}{unit}"
    return f"{value:.9f}".rstrip("0").rstrip(".") + unit
