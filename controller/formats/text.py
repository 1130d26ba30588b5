"""From the bytes of a file to its text, whichever editor saved it."""

import codecs
import gzip
import io
import logging
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from controller.errors import InputError

MIB = 1024 * 1024

log = logging.getLogger(__name__)

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\xfd7zXZ\x00": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"BZh91AY&SY": "compressed with bzip2",
    b"PAR1\x15": "a Parquet file",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")


def read_text(path: str | Path, *, max_bytes: int = 1024 * MIB) -> str:
    """The text of a plain or gzipped file, with `\\n` line ends and no byte-order mark.

    Accents are composed (NFC), so that a name typed on a Mac equals one typed elsewhere.
    `max_bytes` holds before and after unpacking.
    """
    data = _read_bytes(Path(path), max_bytes)
    for magic, kind in NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path}: this is {kind}; save it as text, plain or gzipped")
    text = _decode(data, path).replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise InputError(f"{path}:{line}: a zero byte; the file is damaged or is not text")
    # Files that were joined keep a mark at each seam, and DOS tools end a file with Ctrl-Z.
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").removesuffix("\x1a"))


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size until it has been read.
            fits = os.fstat(file.fileno()).st_size <= max_bytes
            data = _joined(_pieces(file, max_bytes)) if fits else b""
        fits = fits and len(data) <= max_bytes
        if fits and data.startswith(b"\x1f\x8b"):
            # It is unpacked twice, so that one that is too large is never held.
            with gzip.open(io.BytesIO(data)) as packed:
                if fits := sum(map(len, _pieces(packed, max_bytes))) <= max_bytes:
                    packed.seek(0)
                    data = _joined(_pieces(packed, max_bytes))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a possible file name") from None
    if not fits:
        raise InputError(f"{path}: larger than the limit of {max_bytes / MIB:g} MiB")
    return data


def _pieces(file: io.BufferedIOBase, limit: int) -> Iterator[bytes]:
    """All of the file, or a little more than `limit`. One `read(limit)` would reserve it all."""
    while limit >= 0 and (piece := file.read(MIB)):
        limit -= len(piece)
        yield piece


def _joined(pieces: Iterator[bytes]) -> bytes:
    """`bytes.join` would hold every piece beside the whole."""
    data = io.BytesIO()
    data.writelines(pieces)
    return data.getvalue()


def _decode(data: bytes, path: str | Path) -> str:
    known = evident_encoding(data)
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
    if known:
        raise InputError(f"{path}:{line}: not valid {known.upper()}; the file is damaged")
    if declared := _XML_ENCODING.match(data):
        with suppress(LookupError, UnicodeError):
            return data.decode(declared[1].decode())
    log.warning("%s:%d: not UTF-8, so read as Windows-1252; save the file as UTF-8", path, line)
    # Only the bytes at fault, since a file edited on two systems holds both encodings.
    return as_windows_1252(data.decode("utf-8", "surrogateescape"))


def as_windows_1252(text: str) -> str:
    """`text`, with the bytes that `surrogateescape` has left in it read as Windows-1252."""
    return _ESCAPED_BYTES.sub(
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )


def evident_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes of a file show, if they do."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if odd > len(head) / 4 > even:
        return "utf-16-le"
    if even > len(head) / 4 > odd:
        return "utf-16-be"
    return None
