import os

import pytest

from controller.errors import InputError
from controller.keyfile import create_key, read_key


def test_key_is_created_once_with_mode_600(tmp_path):
    path, other = tmp_path / "motewise.key", tmp_path / "other.key"
    assert create_key(path) and create_key(other)
    key = read_key(path)
    assert not create_key(path)
    assert read_key(path) == key != read_key(other)
    assert len(key) == 32
    assert path.stat().st_mode & 0o777 == 0o600


def test_key_with_bom_and_crlf_is_read(tmp_path):
    path = tmp_path / "motewise.key"
    path.write_bytes(b"\xef\xbb\xbf" + b"AB" * 32 + b"\r\n")
    assert read_key(path) == b"\xab" * 32


@pytest.mark.parametrize("text", ["", "ab" * 31, "ab" * 33, "ab" * 31 + "zz"])
def test_invalid_key_is_rejected_without_echo(tmp_path, text):
    path = tmp_path / "motewise.key"
    path.write_text(text)
    with pytest.raises(InputError, match="64 hexadecimal digits") as raised:
        read_key(path)
    assert "abab" not in str(raised.value)


def test_missing_file_or_directory_is_reported(tmp_path):
    for action in (read_key, create_key):
        with pytest.raises(InputError, match="absent"):
            action(tmp_path / "absent" / "motewise.key")


def test_concurrent_key_creation_is_atomic(tmp_path, monkeypatch):
    path, fdopen, seen = tmp_path / "motewise.key", os.fdopen, []

    def fdopen_with_race(*arguments, **kwargs):
        monkeypatch.setattr(os, "fdopen", fdopen)
        seen.extend((create_key(path), read_key(path)))
        return fdopen(*arguments, **kwargs)

    monkeypatch.setattr(os, "fdopen", fdopen_with_race)
    assert not create_key(path)
    assert seen == [True, read_key(path)] and list(tmp_path.iterdir()) == [path]


def test_key_is_created_without_hard_links(tmp_path, monkeypatch):
    def deny_link(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "link", deny_link)
    path = tmp_path / "motewise.key"
    assert create_key(path) and read_key(path) and list(tmp_path.iterdir()) == [path]
