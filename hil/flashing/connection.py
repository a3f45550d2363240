"""A board's raw REPL, through mpremote as a library so that no secret is in a process's arguments.

Every wait has a deadline, and every failure is a BoardError that suggests a remedy.
"""

import ast
import base64
import errno
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import serial
from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport

from controller.errors import InputError

INTERRUPT_TIMEOUT_S = 2.0
BOOT_TIMEOUT_S = 6.0
TIMEOUT_S = 20.0
RESET_WAIT_S = 30.0
"""Time allowed for the user to press RESET."""
ASLEEP_HINT = (
    "a sleeping mote with native USB has no port, so press its RESET or plug it in again, "
    "and run this within ten seconds"
)
_CHUNK_BYTES = 1536
_ENTER_RAW_REPL = b"\r\x03\x01"  # Ctrl-C, then Ctrl-A.
_RAW_PROMPT = b"raw REPL; CTRL-B to exit\r\n>"


class BoardError(InputError):
    """An operation on a board or its serial port failed."""


class NoReplError(BoardError):
    """The port opens, but MicroPython does not answer on it."""


def sanitize(text: str) -> str:
    """Strip the control characters, except newlines, from a board's output."""
    return "".join(char for char in text if char.isprintable() or char == "\n").strip()


class _Transport(SerialTransport):  # type: ignore[misc]
    def read_until(self, size: int, ending: bytes, *_: object, **__: object) -> bytes:
        """Add an overall timeout: mpremote's covers only silence, so continuous output would block."""
        return bytes(super().read_until(size, ending, timeout=TIMEOUT_S, timeout_overall=TIMEOUT_S))


def _open_transport(port: str) -> _Transport:
    try:
        transport = _Transport(port, timeout=TIMEOUT_S)
    except (TransportError, ValueError) as error:
        raise BoardError(_explain_open_failure(port)) from error
    transport.serial.write_timeout = TIMEOUT_S
    return transport


def _explain_open_failure(port: str) -> str:
    """Reopen `port` to find the cause of the failure, which mpremote discards."""
    try:
        serial.Serial(port, exclusive=True).close()
    except OSError as error:
        if error.errno == errno.ENOENT:
            return f"there is no such port; check its name, and that the cable carries data; {ASLEEP_HINT}"
        if error.errno == errno.EACCES:
            return "no permission to open the port; join its group, often dialout, and log in again"
        if error.errno in (errno.EBUSY, errno.EAGAIN):
            return "another program has the port open; stop `motewise run`, or the terminal that uses it"
        return f"it cannot be opened as a serial port: {error}; {ASLEEP_HINT}"
    return f"the port disconnects intermittently; check the cable and the power; {ASLEEP_HINT}"


def _is_asleep(output: bytes) -> bool:
    """Whether `output` is empty, or has the ROM's banner for a wake from deep sleep."""
    return not output or b"rst:0x5" in output


def _explain_no_repl(output: bytes) -> str:
    if b"waiting for download" in output:
        return "the board is in its boot loader; release the BOOT button and press RESET"
    if b"rownout" in output:
        return "the board resets from a brownout; try a shorter cable or a powered hub"
    if b"invalid header" in output:
        return "the board's flash has no firmware; write MicroPython with `motewise flash --firmware FILE`"
    symptom = "is silent" if _is_asleep(output) else "answers, but not as MicroPython"
    return (
        f"the board {symptom}; press RESET or plug it in again and try within ten seconds, "
        "or write MicroPython with `motewise flash --firmware FILE`"
    )


class Connection:
    """A raw REPL session. Opening it interrupts the board's program, but preserves memory and Wi-Fi."""

    def __init__(self, port: str, notify: Callable[[str], None] | None = None) -> None:
        """With `notify`, the user is asked to wake a board that cannot be reset from here."""
        self._port = port
        self._notify = notify
        self._transport = _open_transport(port)
        try:
            self.interrupt()
        except BaseException:
            self.close()
            raise

    @staticmethod
    def wait_for_port(port: str) -> None:
        """Wait for the REPL. A native USB port disappears for some seconds after firmware is written."""
        deadline = time.monotonic() + TIMEOUT_S
        while time.monotonic() < deadline:
            with suppress(BoardError):
                return Connection(port).close()
            time.sleep(0.5)
        raise BoardError("the new MicroPython does not answer; press RESET, and check the port's name")

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with suppress(OSError):
            self._transport.close()
        self._transport.serial.close()

    def run(self, code: str) -> str:
        with self._translate_errors():
            return str(self._transport.exec(code).decode(errors="replace"))

    def evaluate(self, expression: str) -> Any:
        # Print on a separate line, because a driver or an extension may print too.
        line = self.run(f"_=({expression})\nprint()\nprint(repr(_))").splitlines()[-1]
        try:
            return ast.literal_eval(line)
        except (ValueError, SyntaxError):
            raise BoardError("the board's reply is corrupt; try another cable") from None

    def start(self, code: str) -> None:
        """Run `code` without waiting for it to finish."""
        with self._translate_errors():
            self._transport.exec_raw_no_follow(code)

    def read_timed_lines(self, code: str, count: int) -> list[tuple[int, bytes]]:
        """Return the `count` lines that `code` prints, each with its monotonic arrival time in ns."""
        self.start(code)
        lines = []
        with self._translate_errors():
            for _ in range(count):
                if not (line := self._transport.serial.readline()):
                    raise TransportError("no answer")
                lines.append((time.monotonic_ns(), line))
            self._transport.follow(TIMEOUT_S)
        return lines

    def read(self, path: str, limit: int = 16_384) -> bytes | None:
        size = f"min({limit},os.stat({path!r})[6])"  # The board allocates the full size.
        self.run(f"import os\ntry:\n with open({path!r},'rb') as f:d=f.read({size})\nexcept OSError:d=None")
        data: bytes | None = self.evaluate("d")
        return data

    def make_directories(self, path: str) -> None:
        """Create every directory that is followed by a slash in `path`."""
        directories = [path[: slash.start()] for slash in re.finditer("/", path)][1:]
        ignore_eexist = "except OSError as e:\n  if e.args[0]!=17:raise"
        self.run(f"import os\nfor d in {directories!r}:\n try:os.mkdir(d)\n {ignore_eexist}")

    def write(self, path: str, data: bytes) -> None:
        """Write `data` to `path` atomically, through a temporary file."""
        temporary_path = path + ".part"
        self.make_directories(path)
        self.run(f"import binascii\nf=open({temporary_path!r},'wb')")
        for i in range(0, len(data), _CHUNK_BYTES):
            self.run(f"f.write(binascii.a2b_base64({base64.b64encode(data[i : i + _CHUNK_BYTES])!r}))")
        self.run(f"f.close()\nos.rename({temporary_path!r},{path!r})")

    def hash_files(self, directory: str) -> dict[str, bytes]:
        """Return the SHA-256 of every file under `directory`."""
        self.run(
            "import os,hashlib\n"
            "def walk(d,out):\n"
            " for e in list(os.ilistdir(d)):\n"
            "  p=d+'/'+e[0]\n"
            "  if e[1]==0x4000:walk(p,out);continue\n"
            "  h=hashlib.sha256()\n"
            "  with open(p,'rb') as f:\n"
            "   while b:=f.read(512):h.update(b)\n"
            "  out[p]=h.digest()\n"
            "digests={}\n"
            f"try:walk({directory!r},digests)\n"
            "except OSError:pass"
        )
        return dict(self.evaluate("digests"))

    def soft_reset(self) -> None:
        """Unload imported modules and free the heap. main.py does not run."""
        with self._translate_errors():
            self._transport.enter_raw_repl(soft_reset=True)

    def restart(self, pattern: re.Pattern[bytes] | None) -> bytes:
        """Reset the board, and return its output until `pattern` matches or the deadline passes."""
        # The delay lets the acknowledgement be sent before a native USB port disappears.
        self.start("import time,machine\ntime.sleep_ms(100)\nmachine.reset()")
        return self.read_output(pattern) if pattern else b""

    def read_output(self, pattern: re.Pattern[bytes], delay_s: float = 0) -> bytes:
        """Return the output until `pattern`, expected after `delay_s`, matches or the deadline passes."""
        return self._poll_output(pattern.search, delay_s + TIMEOUT_S)

    def interrupt(self) -> None:
        with self._translate_errors():
            try:
                self._enter_repl()
            except TransportError:  # The board may have reset just after the prompt.
                self._enter_repl()

    def _enter_repl(self) -> None:
        def has_prompt(output: bytes) -> bool:
            return _RAW_PROMPT in output

        output = self._poll_output(has_prompt, INTERRUPT_TIMEOUT_S, _ENTER_RAW_REPL)
        if not has_prompt(output):
            # A sleeping board ignores input, but stays awake for a while after a reset.
            with suppress(OSError):  # RTS without DTR holds an ESP32 in reset; with it, it runs.
                self._transport.serial.dtr = False
                time.sleep(0.1)
                self._transport.serial.dtr = True
            output += self._poll_output(has_prompt, BOOT_TIMEOUT_S, _ENTER_RAW_REPL)
        if not has_prompt(output) and _is_asleep(output) and self._notify:
            # Native USB, including its reset line, is off during sleep.
            self._notify(f"it may be asleep: press its RESET or plug it in again within {RESET_WAIT_S:g} s")
            output += self._poll_output(has_prompt, RESET_WAIT_S, _ENTER_RAW_REPL)
        if not has_prompt(output):
            raise NoReplError(_explain_no_repl(output))
        # Replies to earlier interrupts may still arrive. A unique output marks their end.
        self._transport.serial.write(b"print('mote'+'wise')\x04")
        if not self._transport.read_until(1, b"motewise").endswith(b"motewise"):
            raise TransportError("no answer")

    def _poll_output(self, is_done: Callable[[bytes], object], timeout_s: float, probe: bytes = b"") -> bytes:
        output = b""
        probed_s = 0.0
        deadline = time.monotonic() + timeout_s
        while not is_done(output) and time.monotonic() < deadline:
            port = self._transport.serial
            if not port.is_open:  # A native USB port re-enumerates at each reset.
                with suppress(BoardError):
                    self._transport = _open_transport(self._port)
            else:
                try:
                    if probe and time.monotonic() > probed_s + 0.25:
                        probed_s = time.monotonic()
                        port.write(probe)
                    output = output[-8192:] + port.read(port.in_waiting)
                except OSError:
                    self.close()
            time.sleep(0.01)
        return output

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except TransportExecError as error:
            cause = sanitize(error.error_output).splitlines()[-1]
            if re.search(r"ENOSPC|OSError: 28$", cause):
                raise BoardError("the board's file system is full") from None
            raise BoardError(f"the board reports {cause}") from None
        except (TransportError, OSError):
            raise BoardError("the board stopped answering; check the cable and power, then retry") from None
