"""One board: a MicroPython process with a littlefs image, behind a serial port that outlives its resets.

a program <-> `port` (outer pty) <-> this relay <-> inner pty <-> micropython
"""

import json
import os
import re
import select
import signal
import subprocess
import termios
import threading
import time
import tty
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from hil.processes.device.chip import MachineModule

FLASH_BYTES = 1 << 20
_HEAP_BYTES = 1 << 18
_LOG_BYTES = 1 << 20
_POWER_ON = Path(__file__).parent / "device" / "power_on.py"
_ROM_BANNER = b"\xff\x00ets Jul 29 2019 12:21:46\r\n\r\nrst:0x%x,boot:0x13 (SPI_FAST_FLASH_BOOT)\r\n"
_ROM_DEEP_SLEEP = 5
_RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n"
_PROMPT = b">>> "
_RAW_PASTE = b"\x05A\x01"
_CTRL_C = b"\x03"


class ProcessBoard:
    """A MicroPython process that emulates one board, behind a serial port.

    Input is discarded during sleep. A deep sleep ends the process, and preserves only the RTC.
    """

    def __init__(
        self, micropython: str, image: Path, flash_bytes: int = FLASH_BYTES, boot_script: str = ""
    ) -> None:
        """Create the board and power it on. An existing `image` keeps its files.

        If a file with the name of `image` and the suffix `.romfs` exists, it is the ROMFS partition.
        """
        if not image.exists():
            image.write_bytes(b"\xff" * flash_bytes)
        self._micropython = micropython
        self.image = image.resolve()
        self.boot_script = boot_script
        """Source that replaces the port's frozen `_boot.py`, effective from the next boot."""
        self._outer, self._port = os.openpty()
        tty.setraw(self._port)
        os.set_blocking(self._outer, False)
        self.port = os.ttyname(self._port)
        self.watchdog_scale = 1.0
        """Multiplies the watchdog timeout, so that a test need not wait for all of it."""
        self.drift_ppm = 0.0
        """Clock drift during sleep, effective from the next boot."""
        self.wake_count = 0
        self._unique_id = sha256(bytes(image.resolve())).hexdigest()[:12]
        self._rtc_memory = ""
        self._gain_ns = 0
        self._alarm_ns: int | None = None
        self._interrupt_deadline = 0.0
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._inner = self._pipe = -1
        self._log = bytearray()
        self._input = self._requests = b""
        self._held_output: bytes | None = None
        self._ready = self._raw = self._asleep = self._closed = False
        self._watchdog: float | None = None
        self.power_on()
        self._thread = threading.Thread(target=self._run_relay, daemon=True)
        self._thread.start()

    def power_on(self) -> None:
        with self._lock:
            if self._process is None and self._alarm_ns is None:
                self._boot(MachineModule.PWRON_RESET)

    def power_off(self) -> None:
        """Cut the power, even during a write. The port remains, like a self-powered USB bridge."""
        with self._lock:
            self._lose_power()

    def reset(self) -> None:
        """Emulate the RESET button, which clears the RTC as a power cut does."""
        with self._lock:
            self._lose_power()
            self._boot(MachineModule.PWRON_RESET)

    @property
    def in_deep_sleep(self) -> bool:
        return self._alarm_ns is not None

    def get_log(self) -> str:
        """Return the console output without frames, whether or not the port was open."""
        with self._lock:
            text = re.sub(rb"\{1[\w+/=]*\}", b"", bytes(self._log))
        return text.decode(errors="replace").replace("\r\n", "\n")

    def wait_for_log(self, text: str, after: int = 0, timeout_s: float = 60) -> None:
        """Wait until `text` appears in the log, beyond its first `after` characters."""
        deadline = time.monotonic() + timeout_s
        while text not in (log := self.get_log())[after:]:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the board did not print {text!r}; its log ends {log[-500:]!r}")
            time.sleep(0.02)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._thread.join()
            self.power_off()
            os.close(self._outer)
            os.close(self._port)

    def _lose_power(self) -> None:
        self._kill_process()
        self._watchdog = self._alarm_ns = None
        self._rtc_memory, self._gain_ns = "", 0

    def _kill_process(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            os.close(self._inner)
            os.close(self._pipe)
        self._process, self._ready, self._asleep, self._held_output = None, False, False, None
        self._input = self._requests = b""

    def _boot(self, cause: int) -> None:
        self._watchdog = self._alarm_ns = None
        self._emit(_ROM_BANNER % (_ROM_DEEP_SLEEP if cause == MachineModule.DEEPSLEEP_RESET else cause))
        self._spawn_process(cause, autorun=True)

    def _spawn_process(self, cause: int, autorun: bool) -> None:
        self._kill_process()
        self._inner, terminal = os.openpty()
        self._pipe, requests = os.pipe()
        tty.setraw(terminal)
        modes = termios.tcgetattr(terminal)
        modes[3] |= termios.ISIG
        termios.tcsetattr(terminal, termios.TCSANOW, modes)
        os.set_blocking(self._inner, False)
        os.set_blocking(self._pipe, False)
        chip = {"cause": cause, "autorun": autorun, "unique_id": self._unique_id}
        chip |= {"memory": self._rtc_memory, "gain_ns": self._gain_ns, "drift_ppm": self.drift_ppm}
        romfs = self.image.with_suffix(".romfs")
        romfs_bytes = romfs.stat().st_size if romfs.exists() else 0
        chip |= {"romfs": str(romfs) if romfs_bytes else "", "boot_script": self.boot_script}
        heap = f"heapsize={_HEAP_BYTES + romfs_bytes}"  # The partition is mapped into the heap.
        self._process = subprocess.Popen(
            [self._micropython, "-X", heap, "-i", str(_POWER_ON), str(self.image), str(requests)],
            env=os.environ | {"CHIP": json.dumps(chip)},  # Too long for one of MicroPython's arguments.
            stdin=terminal,
            stdout=terminal,
            stderr=terminal,
            pass_fds=[requests],
            start_new_session=True,
        )
        os.close(terminal)
        os.close(requests)
        self._raw = False

    def _emit(self, data: bytes) -> None:
        self._log += data
        del self._log[:-_LOG_BYTES]
        with suppress(BlockingIOError):  # Without a reader the data is dropped, as on a UART.
            os.write(self._outer, data)

    def _run_relay(self) -> None:
        while not self._closed:
            poller = select.poll()
            with self._lock:
                for descriptor in [self._outer] + ([self._inner, self._pipe] if self._process else []):
                    poller.register(descriptor, select.POLLIN)
            poller.poll(2 if self._input else 10 if self.in_deep_sleep else 50)
            with self._lock:
                received = _read_available(self._outer)
                if self._process:
                    self._input += b"" if self._asleep else received
                    self._forward_output()
                    self._forward_input(self._process)
                    self._handle_requests(self._process)
                elif self._alarm_ns is not None and time.time_ns() >= self._alarm_ns:
                    self.wake_count += 1
                    self._boot(MachineModule.DEEPSLEEP_RESET)

    def _forward_output(self) -> None:
        data = _read_available(self._inner)
        if self._held_output is not None:  # After a soft reset, silently re-enter the raw REPL.
            if _PROMPT in self._held_output + data and _PROMPT not in self._held_output:
                os.write(self._inner, b"\x01")
            self._held_output += data
            _, banner, tail = self._held_output.partition(_RAW_BANNER)
            if not banner:
                return
            data, self._held_output = banner + tail, None
        self._emit(data)
        recent = self._log[-len(data) - len(_RAW_BANNER) :]
        if (raw := recent.rfind(_RAW_BANNER)) != (friendly := recent.rfind(_PROMPT)):
            self._raw = raw > friendly

    def _forward_input(self, process: "subprocess.Popen[bytes]") -> None:
        if not self._input or not self._ready or self._held_output is not None:
            return
        # The interpreter leaves signals on while it runs code, and turns them off at a prompt.
        running = termios.tcgetattr(self._inner)[3] & termios.ISIG
        if running and time.monotonic() < self._interrupt_deadline:
            return  # Hold input after Ctrl-C until the prompt, which discards earlier input.
        self._interrupt_deadline = 0
        if self._input.startswith(_RAW_PASTE):
            # Declined, because code that is sent this way could not be interrupted.
            self._input = self._input.removeprefix(_RAW_PASTE)
            self._emit(b"R\0")
        elif running and _CTRL_C in self._input:
            self._input = self._input.partition(_CTRL_C)[2]
            self._interrupt_deadline = time.monotonic() + 1
            process.send_signal(signal.SIGINT)
        else:
            with suppress(OSError):
                self._input = self._input[os.write(self._inner, self._input) :]

    def _handle_requests(self, process: "subprocess.Popen[bytes]") -> None:
        *requests, self._requests = (self._requests + _read_available(self._pipe)).split(b"\n")
        for request in requests:
            self._ready = True
            match request.decode().partition(" "):
                case "watchdog", _, timeout_ms:
                    self._watchdog = time.monotonic() + int(timeout_ms) / 1000 * self.watchdog_scale
                case "memory", _, digits:
                    self._rtc_memory = digits
                case "gain", _, gain_ns:
                    self._gain_ns = int(gain_ns)
                case "deepsleep", _, alarm_ns:
                    self._alarm_ns = int(alarm_ns)
                case "lightsleep" | "ready" as state, _, _:
                    self._asleep = state == "lightsleep"
        if self.in_deep_sleep:
            self._forward_output()
            self._kill_process()
        elif b"reset" in requests:
            self._forward_output()
            self._boot(MachineModule.HARD_RESET)
        elif self._watchdog and time.monotonic() > self._watchdog:
            self._boot(MachineModule.WDT_RESET)
        elif (status := process.poll()) is not None:
            self._forward_output()
            raw, pending = self._raw, self._input
            if not self._ready:
                self._kill_process()  # Start-up failed; the log has the cause.
            elif status == -signal.SIGINT:  # Ctrl-C came just as the code ended.
                self._spawn_process(MachineModule.SOFT_RESET, autorun=False)
            else:  # A soft reset ends the unix port.
                self._emit(b"MPY: soft reboot\r\n")
                self._spawn_process(MachineModule.SOFT_RESET, autorun=not raw)
                self._held_output = b"" if raw else None
            self._input = pending


def _read_available(descriptor: int) -> bytes:
    try:
        return os.read(descriptor, 65_536)
    except OSError:
        return b""
