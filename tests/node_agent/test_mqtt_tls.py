"""A gateway's TLS under real MicroPython, against mosquitto on loopback."""

import ipaddress
import json
import re
import socket
import ssl
import subprocess
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from controller.errors import InputError
from hil.flashing.settings import FlashOptions, make_settings
from testing.daemon import MOSQUITTO, BrokerProcess
from testing.update_motes import get_signing_key

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
NOW = datetime.now(UTC).replace(microsecond=0)
LOOPBACK = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
needs_mosquitto = pytest.mark.skipif(
    not MOSQUITTO, reason="install mosquitto, the broker that speaks TLS here"
)


def _make_certificate(key, signer, days=(-9, 9), host=None):
    """Return a server certificate for `host`, or a CA certificate without one."""
    issuer, subject = map(x509.Name.from_rfc4514_string, ("CN=site", "CN=broker" if host else "CN=site"))
    start, end = (NOW + timedelta(day) for day in days)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), start, end
    )
    extension = x509.SubjectAlternativeName([host]) if host else x509.BasicConstraints(True, None)
    digest = None if isinstance(signer, ed25519.Ed25519PrivateKey) else SHA256()
    return builder.add_extension(extension, critical=False).sign(signer, digest)


def _make_ca_pem(key=None, days=(-9, 9)):
    key = key or get_signing_key()
    return _make_certificate(key, key, days).public_bytes(Encoding.PEM)


def _make_settings(directory, ca, url="mqtts://127.0.0.1"):
    (directory / "ca.pem").write_bytes(ca)
    return make_settings(FlashOptions(gateway=True, mqtt=url, mqtt_ca=directory / "ca.pem"), 1, "linux")


def _issue_certificate(directory, signer, days=(-1, 1), host=LOOPBACK):
    key = ec.generate_private_key(ec.SECP256R1())
    (directory / "cert.pem").write_bytes(
        _make_certificate(key, signer, days, host).public_bytes(Encoding.PEM)
    )
    (directory / "key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


def _start_broker(directory, *arguments, **options):
    _issue_certificate(directory, *arguments, **options)
    return closing(
        BrokerProcess(
            directory, f"allow_anonymous true\ncertfile {directory}/cert.pem\nkeyfile {directory}/key.pem"
        )
    )


def _run_gateway(interpreter, directory, port, scenario):
    """Run `scenario` and return the output. The gateway trusts two CAs; the second is the site's."""
    trusted = _make_ca_pem(ec.generate_private_key(ec.SECP256R1())) + _make_ca_pem()
    settings = json.dumps(_make_settings(directory, trusted, f"mqtts://127.0.0.1:{port}"))
    command = [interpreter, ROOT / "testing/tls_gateway.py", scenario]
    result = subprocess.run(command, cwd=ROOT, input=settings, capture_output=True, text=True, timeout=120)
    assert result.stdout.endswith("passed\n"), result.stdout + result.stderr
    return result.stdout


@needs_mosquitto
@pytest.mark.parametrize("interpreter", ["micropython", "micropython32"])
def test_frames_pass_in_both_directions(interpreter, request, tmp_path):
    with _start_broker(tmp_path, get_signing_key()) as broker:
        assert "MQTT is online" in _run_gateway(
            request.getfixturevalue(interpreter), tmp_path, broker.port, "echo_frames"
        )


@needs_mosquitto
@pytest.mark.parametrize(
    ("owner", "certificate", "message"),
    [
        ("them", {}, "not correctly signed by the trusted CA"),
        ("us", {"host": x509.DNSName("other.example")}, "does not match"),
        ("us", {"days": (-5, -2)}, "has expired"),
    ],
)
def test_invalid_certificate_is_rejected_with_reason(micropython, tmp_path, owner, certificate, message):
    with _start_broker(tmp_path, get_signing_key(owner), **certificate) as broker:
        assert message in _run_gateway(micropython, tmp_path, broker.port, "fail_twice")


@needs_mosquitto
@pytest.mark.parametrize("days", [(90, 180), (90, 20_000)])
def test_date_advances_from_flash_date_to_certificate_start(micropython, tmp_path, days):
    with _start_broker(tmp_path, get_signing_key(), days) as broker:
        printed = _run_gateway(micropython, tmp_path, broker.port, "fail_twice")
    first, second = (
        json.loads(connection[5:]) for connection in printed.splitlines() if connection.startswith("date")
    )
    assert timedelta(0) <= datetime.now(UTC) - datetime(*first[:3], tzinfo=UTC) < timedelta(hours=25)
    assert datetime(*second[:3], *second[4:], tzinfo=UTC) == NOW + timedelta(90)


def test_certificate_is_checked_against_last_network_time(micropython, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        printed = _run_gateway(micropython, tmp_path, server.getsockname()[1], "connect_with_network_time")
    assert "date [2040, 3, 1, 0, 12, 0, 5, 0]" in printed


def test_stalled_handshake_times_out_without_plaintext(micropython, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert "timeout waiting" in _run_gateway(
            micropython, tmp_path, server.getsockname()[1], "wait_for_timeout"
        )
        with server.accept()[0] as connection:
            received = connection.recv(4096)
    assert received.startswith(b"\x16\x03") and b"MQTT" not in received


def test_blocked_write_loses_no_data(micropython, tmp_path):
    _issue_certificate(tmp_path, get_signing_key())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with socket.create_server(("127.0.0.1", 0)) as server, (tmp_path / "settings").open("w+") as settings:
        server.settimeout(60)
        json.dump(
            _make_settings(tmp_path, _make_ca_pem(), f"mqtts://127.0.0.1:{server.getsockname()[1]}"), settings
        )
        settings.seek(0)
        command = [micropython, ROOT / "testing/tls_gateway.py", "fill_send_buffer"]
        with (
            subprocess.Popen(command, cwd=ROOT, stdin=settings, stdout=subprocess.PIPE, text=True) as gateway,
            context.wrap_socket(server.accept()[0], server_side=True) as connection,
        ):
            connection.recv(1000)
            connection.sendall(b"\x20\2\0\0" + b"\x90\3\0\1\0")  # CONNACK and SUBACK
            count = next(int(text[5:]) for text in gateway.stdout if text.startswith("sent"))
            received = b"".join(iter(connection.recv, b""))
    assert re.findall(rb"/up(.{100})", received) == [b"%100d" % number for number in range(count)]


def test_ca_file_is_read_in_any_encoding(tmp_path):
    pem = _make_ca_pem()
    uplink = _make_settings(tmp_path, pem)["uplink"]
    assert uplink["port"] == 8883 and uplink["authorities"] == ["".join(pem.decode().splitlines()[1:-1])]
    windows = ("Our site\n" + pem.decode()).replace("\n", "\r\n")
    der = x509.load_pem_x509_certificate(pem).public_bytes(Encoding.DER)
    for saved in (der, windows.encode("utf-8-sig"), windows.encode("utf-16")):
        assert _make_settings(tmp_path, saved)["uplink"]["authorities"] == uplink["authorities"]


@pytest.mark.parametrize(
    ("content", "url", "message"),
    [
        (lambda: b"", "mqtts://broker", "no certificate"),
        (lambda: _make_ca_pem()[:300], "mqtts://broker", "no certificate"),
        (lambda: _make_ca_pem() * 4, "mqtts://broker", "4 certificates"),
        (lambda: _make_ca_pem(days=(-9, -2)), "mqtts://broker", "expired on"),
        (lambda: _make_ca_pem(ed25519.Ed25519PrivateKey.generate()), "mqtts://broker", "only RSA and ECDSA"),
        (_make_ca_pem, "mqtt://broker", "require each other"),
    ],
)
def test_unusable_ca_is_rejected_before_flashing(tmp_path, content, url, message):
    with pytest.raises(InputError, match=message):
        _make_settings(tmp_path, content(), url)
