"""A mote with the real updater and selector on an in-memory file system, and a lossy channel."""

import json
import random
from functools import cache

from cryptography.hazmat.primitives.asymmetric import rsa

from controller.updates.package import Image, build_package
from controller.updates.session import UpdateSession, UpdateState
from controller.updates.signing_key import encode_public_key
from hil.emulator.memory_files import MemoryFiles
from node_agent.update.selector import TRIAL_FILE, select_image
from node_agent.update.updater import Updater
from protocol import update

TRIAL_S = 600
SETTINGS = {"address": 5, "sensors": [], "battery": {"pin": 35}, "profile": {"sleep_w": 0.5}}
_RANDOM_BYTES = random.Random(1).randbytes
OLD_LIBRARY = {
    "node_agent/boot.mpy": _RANDOM_BYTES(900),
    "node_agent/core/gone.mpy": _RANDOM_BYTES(50),
    "protocol/a.mpy": _RANDOM_BYTES(3000),
}
NEW_LIBRARY = {
    "node_agent/boot.mpy": _RANDOM_BYTES(6000),
    "node_agent/radios/b.mpy": b"",
    "protocol/a.mpy": OLD_LIBRARY["protocol/a.mpy"],
}
IMAGE = Image(3, 6, NEW_LIBRARY, {"sensors": [{"names": ["größe"]}], "battery": None})
NEW_SETTINGS = {"address": 5, "sensors": [{"names": ["größe"]}], "profile": {"sleep_w": 0.5}}


@cache
def _generate_key(owner):
    return rsa.generate_private_key(65537, 2048)


def get_signing_key(owner="us"):
    return _generate_key(owner)


def make_flash_contents(library=OLD_LIBRARY, settings=SETTINGS):
    """Return the files of a flashed board, by path relative to the firmware directory."""
    files = {f"lib/{name}": content for name, content in library.items()}
    return files | {
        "settings.json": json.dumps(settings).encode(),
        "update.pub": encode_public_key(get_signing_key()),
    }


class UpdatableMote:
    """A mote that keeps no state in RAM between two datagrams."""

    def __init__(self, contents=None, release=2, mpy=6):
        self.files = MemoryFiles(make_flash_contents() if contents is None else contents)
        self.release, self.mpy, self.now_s = release, mpy, 0

    def handle_request(self, payload):
        return self.handle_requests([payload])

    def handle_requests(self, requests):
        updater = Updater(self.files, self.release, self.mpy)
        reply = updater.handle_requests(requests)
        if updater.restart:
            self.boot(update.CRASHED)
        return reply

    def boot(self, cause):
        while self.files.get_size(TRIAL_FILE) >= 0 and not select_image(self.files, cause, self.now_s):
            cause = update.CRASHED  # A reset that the selector requests is indistinguishable from a crash.

    def read_installed(self):
        library = {name: self.files.read(f"lib/{name}") for name in self.files.list_files("lib")}
        return library, json.loads(self.files.read("settings.json"))


def exchange_burst(session, mote, max_bytes=150):
    """Send one burst from `session` to `mote` and deliver the replies, without loss."""
    for message in session.build_burst(max_bytes):
        if reply := mote.handle_request(message):
            session.on_reply(reply)


def run_until(state, session, mote):
    for _ in range(50):
        if session.state is state:
            return session
        exchange_burst(session, mote)
    raise AssertionError(f"the session state is {session.state}, not {state}: {session.reason}")


def survey_mote(mote):
    return run_until(UpdateState.SURVEYED, UpdateSession(), mote)


def build_package_data(mote, image=IMAGE, owner="us"):
    return build_package(survey_mote(mote).inventory, image, get_signing_key(owner), TRIAL_S).data


def start_transfer(package, mote):
    session = survey_mote(mote)
    session.offer_package(package)
    return session


class LossyChannel:
    """Drops a fraction of the datagrams, duplicates some, and delays some into a later burst."""

    def __init__(self, seed, loss):
        self.random, self._loss, self._delayed = random.Random(seed), loss, []

    def transmit_burst(self, datagrams):
        draw = self.random.random
        passed = [
            datagram for datagram in datagrams for _ in range(1 + (draw() < 0.1)) if draw() >= self._loss
        ]
        arrived, self._delayed = self._delayed, []
        for datagram in passed:
            (self._delayed if draw() < 0.1 else arrived).append(datagram)
        return [datagram for _, datagram in sorted(enumerate(arrived), key=lambda pair: pair[0] + 3 * draw())]


def update_over_lossy_channel(mote, image, seed, loss):
    """Run an update in which the datagram size changes and the controller restarts at every burst."""
    down, up, session = LossyChannel(seed, loss), LossyChannel(-seed, loss), UpdateSession()
    for _ in range(2000):
        if session.state is UpdateState.SURVEYED:
            session.offer_package(build_package(session.inventory, image, get_signing_key(), TRIAL_S).data)
        max_bytes = down.random.randint(64, 190)
        burst = session.build_burst(max_bytes)
        assert len(burst) <= 16 and max(map(len, burst)) <= max_bytes
        arrived = down.transmit_burst(burst)
        split = down.random.randint(0, len(arrived))  # As by a deep sleep within the burst.
        replies = list(filter(None, map(mote.handle_requests, (arrived[:split], arrived[split:]))))
        assert all(len(reply) <= 190 for reply in replies)
        for reply in up.transmit_burst(replies):
            session.on_reply(reply)
        session = UpdateSession.from_json(session.to_json())
        if session.finished:
            return session
    raise AssertionError(f"the session has not finished: {session.state}")
