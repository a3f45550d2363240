"""Text decoding, decompression, CSV escaping and atomic writes."""

import csv
import gzip
import io
import os
import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import InputError
from controller.files.atomic import open_atomic
from controller.files.csv_writer import CsvWriter
from controller.files.text import decode, read_text

TEXT = "id,room\n1,Küche\n"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_decode_to_same_text(tmp_path, encoding, newline, compressed):
    data = TEXT.replace("\n", newline).encode(encoding)
    (tmp_path / "file").write_bytes(gzip.compress(data) if compressed else data)
    text = read_text(tmp_path / "file")
    assert (text.content, text.notices) == (TEXT, ())


def test_guessed_code_page_adds_notice_and_explicit_one_does_not():
    guessed = decode(TEXT.encode("cp1252"), "f")
    assert guessed.content == TEXT
    assert "'ü' on line 2" in guessed.notices[0]
    explicit = decode("кухня".encode("cp1251"), "f", "cp1251")
    assert (explicit.content, explicit.notices) == ("кухня", ())


@pytest.mark.parametrize("template", ["{}", "1 2 {0}\n1 2 {0}\n", "id,room\n1,{}\n", "# {}\nx=1\n"])
@pytest.mark.parametrize("word", ["é", "°C", "€5", "½", "ÄÖÜ", "Größe"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_short_text_is_decoded(template, word, encoding):
    assert decode(template.format(word).encode(encoding), "f").content == template.format(word)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_late_non_ascii_character_in_large_file_is_decoded(encoding):
    text = decode(("1,2,0.5\n" * 1_500_000 + "Küche,1,1\n").encode(encoding), "f")
    assert text.content[-10:] == "Küche,1,1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "windows-1251", "koi8-r", "iso-8859-5"])
def test_code_page_option_applies_only_to_non_unicode_text(encoding):
    code_page = "cp1251" if encoding.startswith("utf") else encoding
    assert decode("1,кухня\n".encode(encoding), "f", code_page).content == "1,кухня\n"


@pytest.mark.parametrize("encoding", ["iso-2022-jp", "utf-16-le"])
@pytest.mark.parametrize("text", ["1,кухня\n", "1,2\n"])
def test_named_encoding_applies_to_bytes_that_are_valid_ascii(encoding, text):
    assert decode(text.encode(encoding), "f", encoding).content == text


@pytest.mark.parametrize("padding", ["", "\n"], ids=["even length", "odd length"])
def test_single_byte_text_is_never_decoded_as_utf16(padding):
    text = decode((TEXT + padding).encode("cp850"), "f")  # Its ü is undefined in Windows-1252.
    assert text.content == "id,room\n1,K\ufffdche\n" + padding
    assert "on line 2" in text.notices[0]
    with pytest.raises(InputError, match="not valid utf-8"):
        decode((TEXT + padding).encode("cp1252"), "f", "utf-8")
    with pytest.raises(InputError, match="line 2: a NUL byte"):
        decode(f"a,b\n1,\x0022\n{padding}".encode(), "f")


def test_invalid_byte_after_utf8_byte_order_mark_is_rejected():
    with pytest.raises(InputError, match="not valid utf-8"):
        decode(TEXT.encode("utf-8-sig") + b"2,Caf\xe9\n", "f")


def test_utf8_with_invalid_byte_adds_notice():
    assert "'Ã' on line 2" in decode(TEXT.encode() + b"2,Caf\xe9\n", "f").notices[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b" \r\n", "empty"),
        (b"PK\x03\x04...", "where text is expected"),
        (b"id,x,y\n1,2\0,3\n" + b"4,5,6\n" * 20, "line 2: a NUL byte"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(128)), "not a text file"),
        (random.Random(1).randbytes(4096), "not a text file"),
        (gzip.compress(TEXT.encode())[:-9], "truncated"),
        (TEXT.encode("utf-16")[:-1], "it is damaged"),
    ],
    ids=["empty", "workbook", "nul", "image", "random", "truncated gzip", "truncated utf-16"],
)
def test_non_text_input_is_rejected_with_cause(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "file")


def test_gzip_bomb_decompression_stops_at_limit(tmp_path):
    (tmp_path / "bomb").write_bytes(gzip.compress(b"0" * 10**6) * 1000)
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 2 MB"):
        read_text(tmp_path / "bomb", limit=2_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def format_csv(*row):
    stream = io.StringIO(newline="")
    CsvWriter(stream, ["column"]).write_row(row)
    return stream.getvalue()


def test_formulas_are_escaped_but_negative_numbers_are_not():
    text = format_csv("=1+1", "@SUM(A1)", " +x", "-2+3", -2.5, -1e-7, "-4", None, float("nan"), "a=b")
    cells = list(csv.reader(io.StringIO(text)))[1]
    assert cells == ["'=1+1", "'@SUM(A1)", "' +x", "'-2+3", "-2.5", "-1e-07", "-4", "", "", "a=b"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.text('=+-@;,"\t\r\n a', max_size=6), st.sampled_from(",;\t"))
def test_no_cell_is_a_formula_under_any_delimiter(text, separator):
    rows = csv.reader(io.StringIO(format_csv(1, text), newline=""), delimiter=separator)
    assert not [cell for row in rows for cell in row if cell.lstrip(" ").startswith(tuple("=+-@"))]


def test_interrupted_write_keeps_old_file_and_removes_temporary_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), open_atomic(tmp_path / "out") as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["out"]
    assert (tmp_path / "out").read_text() == "old"


def test_atomic_write_follows_symlink_and_preserves_mode(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with open_atomic(tmp_path / "link") as stream:
        stream.write("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
