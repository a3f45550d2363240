"""Runs the firmware's unit tests under 64-bit and 32-bit MicroPython. pytest runs them under CPython."""

import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FILES = [
    ROOT / "tests/node_agent/test_agent.py",
    *sorted(file for file in (ROOT / "tests/protocol").glob("test_*.py") if file.stem != "test_decoders"),
]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
@pytest.mark.parametrize("interpreter", ["micropython", "micropython32"])
def test_unit_tests_pass_under_micropython(request, interpreter, file):
    result = subprocess.run(
        [
            request.getfixturevalue(interpreter),
            "testing/micropython_runner.py",
            f"{file.parent.name}.{file.stem}",
        ],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    test_count = file.read_text().count("\ndef test_")
    assert result.stdout.splitlines()[-1] == f"{test_count} passed"


def test_32_bit_interpreter_matches_board_integers_and_cryptography(micropython32):
    code = (
        "import sys, time, cryptolib, hashlib\n"
        "print(sys.maxsize, time.ticks_add(0, -1), hashlib.sha256(b'abc').digest()[:4].hex(),"
        " cryptolib.aes(bytes(range(16)), 1).encrypt(bytes(range(0, 256, 17))).hex())"
    )
    result = subprocess.run([micropython32, "-c", code], capture_output=True, text=True, timeout=60)
    # The examples of FIPS 180 and of FIPS 197, appendix C.1.
    expected = [str(2**31 - 1), str(2**30 - 1), "ba7816bf", "69c4e0d86a7b0430d8cdb78070b4c55a"]
    assert result.stdout.split() == expected
