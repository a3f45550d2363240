"""MQTT over TLS, with certificate and host name verification and a non-blocking handshake.

A board boots in the year 2000, before any certificate was valid. So before each handshake its date is set to
the latest of the flashing date, the network time, and the start of the broker chain's validity. A time server
would add a dependency but no security, since its replies can be spoofed.
"""

import binascii
from time import gmtime

import machine
import tls

from node_agent.uplinks import mqtt
from protocol.frames import Frame

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.drivers import Clock, Settings

# DER prefixes of a certificate's Validity (RFC 5280, 4.1.2.5), for expiry before and from 2050.
_VALIDITY = (b"\x30\x1e\x17\x0d", b"\x30\x20\x17\x0d")
_CENTURY = 2000
_CENTURY_UNIX_S = 946_684_800
_UTC_TIME_PIVOT = 50  # Two-digit years from here on are those of the 1900s.


def _parse_not_before(certificate: bytes) -> list[int]:
    """Return year, month, day, hour, minute and second; empty if the date is not in this century."""
    for prefix in _VALIDITY:
        digits = certificate.partition(prefix)[2][:12]
        if len(digits) == 12 and digits.isdigit():
            year, *fields = (int(digits[index : index + 2]) for index in range(0, 12, 2))
            return [_CENTURY + year] + fields if year < _UTC_TIME_PIVOT else []
    return []


class Driver(mqtt.Driver):
    """The MQTT driver over TLS, with certificate verification."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        super().__init__(settings, now)
        self._raw_socket: Any = None
        self._context: Any = None
        self._not_before: list[int] = []
        self._network_time_s = 0

    def send(self, frame: bytes) -> None:
        """The gateway's own frames carry its network time, also while it retries without a connection."""
        self._network_time_s = Frame(frame, b"").time_s or self._network_time_s
        super().send(frame)

    def _wrap_socket(self, raw_socket: "Any") -> "Any":
        self._raw_socket = raw_socket
        if self._context is None:
            context = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
            context.verify_mode = tls.CERT_REQUIRED
            context.verify_callback = self._on_certificate
            for authority in self._settings["authorities"]:
                context.load_verify_locations(binascii.a2b_base64(authority))
            self._context = context
        epoch_s = _CENTURY_UNIX_S if gmtime(0)[0] == _CENTURY else 0  # The epoch depends on the port.
        network_date = list(gmtime(max(0, self._network_time_s - epoch_s))[:6])
        # Only the last handshake counts, so a forged date affects only the next attempt.
        year, month, day, *time = max(self._settings["flashed"] + [0, 0, 0], network_date, self._not_before)
        self._not_before = []
        machine.RTC().datetime([year, month, day, 0] + time + [0])
        host = self._settings["host"]
        return self._context.wrap_socket(raw_socket, server_hostname=host, do_handshake_on_connect=False)

    def _on_certificate(self, certificate: memoryview, depth: int) -> int:
        """Record the validity start of each chain `certificate`. Returning 0 keeps its verify result."""
        self._not_before = max(self._not_before, _parse_not_before(bytes(certificate)))
        return 0

    def _close(self, error: Exception) -> None:
        super()._close(error)
        if self._raw_socket:
            self._raw_socket.close()  # A failed handshake releases its socket without closing it.
