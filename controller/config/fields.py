"""The kinds of value that settings are made of."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WithJsonSchema,
)

from controller.base.durations import DURATION_PATTERN, format_duration, parse_duration
from controller.base.names import check_name
from controller.base.quantities import (
    BANDWIDTH_PATTERN,
    SIZE_PATTERN,
    format_bandwidth,
    format_size,
    parse_bandwidth,
    parse_size,
)
from controller.formats.times import parse_time

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

T = TypeVar("T")


def _duration(value: Any) -> float:
    if not isinstance(value, str | int | float):
        raise ValueError("expected a duration, as in 500ms, 10s, 5m, 2h or 1d")
    # Zero is the one number that needs no unit.
    return 0.0 if str(value) == "0" else parse_duration(str(value))


def _size(value: Any) -> Any:
    return value if _is_number(value) else parse_size(str(value))


def _bandwidth(value: Any) -> Any:
    # A small bare number is meant in some larger unit, and would send everything to the origin.
    return value if _is_number(value) and float(value) >= 1e6 else parse_bandwidth(str(value))


def _is_number(value: Any) -> bool:
    return bool(re.fullmatch(r"\d+(\.\d+)?([eE]\+?\d+)?", str(value), re.ASCII))


def _printable(value: T) -> T:
    if _CONTROL.search(str(value)):
        raise ValueError("holds a line break or another control character")
    return value


def _moment(value: Any) -> datetime:
    if not isinstance(value, str | int | float | datetime):
        raise ValueError("expected a time, as in 2026-01-05T14:30:00Z")
    return datetime.fromtimestamp(parse_time(str(value)), UTC)


Name = Annotated[str, AfterValidator(check_name)]
Count = Annotated[int, Field(ge=0, le=1_000_000)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Share = Annotated[float, Field(ge=0, le=1)]
Text = Annotated[str, Field(min_length=1), AfterValidator(_printable)]
Location = Annotated[Path, AfterValidator(_printable)]
Moment = Annotated[datetime, BeforeValidator(_moment)]
Duration = Annotated[
    float,
    BeforeValidator(_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "pattern": DURATION_PATTERN}),
]
"""Written with a unit, held in seconds."""
Size = Annotated[
    float,
    BeforeValidator(_size),
    Field(gt=0, le=1e15),
    PlainSerializer(format_size),
    WithJsonSchema({"type": ["string", "number"], "pattern": SIZE_PATTERN, "format": "size"}),
]
"""In bytes."""
Bandwidth = Annotated[
    float,
    BeforeValidator(_bandwidth),
    Field(gt=0, le=1e18),
    PlainSerializer(format_bandwidth),
    WithJsonSchema(
        {"type": ["string", "number"], "pattern": BANDWIDTH_PATTERN, "format": "bandwidth"}
    ),
]
"""In bits a second."""
Survive = Annotated[int, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Tls(Section):
    ca_file: Location | None = None
    """Authority that signed the server's certificate. Unset: the system's authorities."""
    cert_file: Location | None = None
    """Client certificate, for mutual TLS."""
    key_file: Location | None = None
    """Key of the client certificate, unless `cert_file` holds it too."""
