"""The cost of an update over the mesh in bytes, frames and periods, against one copy of the full image."""

import json
import random
from statistics import mean

from cryptography.hazmat.primitives.asymmetric import rsa

from controller.updates.session import UpdateSession, UpdateState
from controller.updates.signing_key import encode_public_key
from hil.emulator.memory_files import MemoryFiles
from hil.flashing import image
from hil.flashing.release import ChangeSet, build_mote_package
from hil.flashing.settings import FlashOptions, make_settings
from node_agent.settings import FIRMWARE
from node_agent.update.selector import TRIAL_FILE, select_image
from node_agent.update.updater import Updater
from protocol import update

KEY = rsa.generate_private_key(65537, 2048)
SETTINGS = make_settings(FlashOptions(sensors=("dht22:4",)), 5, "esp32")
LIBRARY = {path.removeprefix(image.LIBRARY + "/"): data for path, data in image.build_image(SETTINGS).items()}
SEEDS = 5
CASES = {
    "a sensor's pin": ([], ChangeSet(sensors=("dht22:5",))),
    "one file, the agent": (["node_agent/core/agent.mpy"], ChangeSet()),
    "every file": (list(LIBRARY), ChangeSet()),
}


def run_update(
    outdated: list[str], changes: ChangeSet, max_bytes: int, loss: float, seed: int
) -> tuple[int, int, int]:
    """Return the package size, the frames in both directions, and the periods from survey to confirmation."""
    contents = {f"lib/{name}": data + b"old" * (name in outdated) for name, data in LIBRARY.items()}
    contents |= {"settings.json": json.dumps(SETTINGS).encode(), "update.pub": encode_public_key(KEY)}
    files, session, chance, periods = MemoryFiles(contents), UpdateSession(), random.Random(seed).random, 0
    while not session.finished:
        if session.state is UpdateState.SURVEYED:
            package = build_mote_package(session.inventory, changes, KEY, 600)
            session.offer_package(package and package.data)
        periods += 1
        updater = Updater(files, FIRMWARE, image.MPY_VERSION)
        for message in session.build_burst(max_bytes):
            if chance() >= loss and (reply := updater.handle_requests([message])) and chance() >= loss:
                session.on_reply(reply)
        while (
            updater.restart and files.get_size(TRIAL_FILE) >= 0 and not select_image(files, update.CRASHED, 0)
        ):
            pass
    assert session.state is UpdateState.DONE, session.reason
    return session.progress[1], session.cost.frames, periods


def main() -> None:
    image_bytes = sum(map(len, LIBRARY.values()))
    updater_bytes = sum(len(data) for name, data in LIBRARY.items() if "/update" in name)
    print(f"the image has {image_bytes:,} bytes, of which {updater_bytes:,} are for updates")
    print(f"{'change':22}{'payload':>8}{'loss':>6}{'bytes':>8}{'of image':>10}{'frames':>8}{'periods':>9}")
    for name, case in CASES.items():
        for max_bytes, loss in ((190, 0), (190, 0.1), (70, 0.1)):
            runs = [run_update(*case, max_bytes, loss, seed) for seed in range(SEEDS if loss else 1)]
            size, frames, periods = map(mean, zip(*runs, strict=True))
            print(
                f"{name:22}{max_bytes:8}{loss:6.0%}{size:8,.0f}{size / image_bytes:10.0%}"
                f"{frames:8.0f}{periods:9.0f}"
            )


if __name__ == "__main__":
    main()
