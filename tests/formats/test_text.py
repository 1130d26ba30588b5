import gzip

import pytest

from controller.errors import InputError
from controller.formats.text import MIB, read_text

TEXT = "site: zürich\nnote: 5 €\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **limits):
        (tmp_path / "f").write_bytes(data)
        return read_text(tmp_path / "f", **limits)

    return read


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(read, encoding, line_end, pack):
    assert read(pack(TEXT.replace("\n", line_end).encode(encoding))) == TEXT


def test_a_file_edited_on_two_systems_keeps_both_halves(read, caplog):
    assert read(TEXT.encode() + TEXT.encode("cp1252")) == TEXT * 2
    assert "f:3: not UTF-8" in caplog.text


def test_joined_files_lose_their_marks(read):
    assert read(TEXT.encode("utf-8-sig") * 2 + b"\x1a") == TEXT * 2


def test_accents_are_composed(read):
    assert read(TEXT.replace("ü", "u\u0308").encode()) == TEXT


def test_xml_may_declare_its_code_page(read, caplog):
    text = '<?xml version="1.0" encoding="windows-1251"?><a>Москва</a>'
    assert read(text.encode("cp1251")) == text
    assert not caplog.messages


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04...", "a zip archive or a workbook"),
        (b"a long first line\nb\0", "f:2: a zero byte"),
        (gzip.compress(b"abc" * 99)[:-9], "damaged or cut short"),
        (TEXT.encode("utf-16")[:-1], "f:2: not valid UTF-16"),
        (b"a" * (MIB + 1), "larger than the limit of 1 MiB"),
        (gzip.compress(b"a" * 20 * MIB, 1), "larger than the limit of 1 MiB"),
    ],
    ids=["workbook", "zero", "cut-gzip", "cut-utf16", "large", "large-unpacked"],
)
def test_what_is_not_text_is_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data, max_bytes=MIB)


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), ("", "Is a directory")])
def test_an_unreadable_path_is_named(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"{name}: cannot be read: {cause}"):
        read_text(tmp_path / name)
