"""The emulator as a bench."""

import json
from dataclasses import replace
from functools import cached_property

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey, generate_private_key

from controller.deployment import DeployOptions
from controller.network.model import NodeId
from controller.network.radios import Radio
from controller.network.reading import parse_network
from controller.updates.signing_key import encode_public_key
from hil.benches.bench import Bench
from hil.benches.schema import BenchFile
from hil.emulator import Testbed
from hil.emulator.testbed import KEY
from hil.flashing import image
from hil.flashing.settings import FlashOptions, make_settings
from node_agent.update.updater import PUBLIC_KEY_FILE

_RSA_EXPONENT, _RSA_BITS = 65537, 2048


def build_firmware_files(address: int, key: RSAPrivateKey) -> dict[str, bytes]:
    """Return the files that `motewise flash` would install, for an emulated board to update."""
    settings = make_settings(FlashOptions(), address, "esp32")
    compiled = image.build_image(settings)
    files = {"lib" + path.removeprefix(image.LIBRARY): data for path, data in compiled.items()}
    return files | {"settings.json": json.dumps(settings).encode(), PUBLIC_KEY_FILE: encode_public_key(key)}


class BitReadings:
    """Mote n reads 2**n, so that a sum identifies its sources."""

    names = None

    def get_value(self, node: NodeId, name: str, round: int) -> float:
        return float(1 << int(node))


class EmulatedBench(Bench):
    """Runs the scenarios on emulated boards, in virtual time."""

    runs_images = False

    def __init__(self, file: BenchFile, radio: Radio) -> None:
        super().__init__(file)
        links = [{"from": a, "to": b, "pdr": file.pdr} for ends in file.links for a, b in (ends, ends[::-1])]
        nodes = [{"id": node, "energy_j": radio.battery_j} for node in (file.gateway, *self.motes)]
        data = {"base": file.gateway, "radio": "flat", "nodes": nodes, "links": links}
        network = replace(parse_network(data, "the bench"), radio=radio)
        options = DeployOptions(idle_slotframe_ms=self.period_ms, idle_backoff=False)
        testbed = Testbed(network, options, readings=BitReadings(), discover=True, conditions="ideal")
        self._testbed, self._pdr = testbed, file.pdr
        self.controller, self.answers, self.events = testbed.controller, testbed.answers, testbed.events
        on_uplink = testbed.world.on_uplink

        def tap_uplink(address: int, frame: bytes) -> None:
            self.inspect_uplink(KEY, frame)
            on_uplink(address, frame)

        testbed.world.on_uplink = tap_uplink

    def run_for(self, duration_ms: int) -> None:
        self._testbed.poll_controller()
        self._testbed.run_for(duration_ms)

    def reset_mote(self, mote: int) -> None:
        self._testbed.world.set_power(mote, True)

    def set_power(self, mote: int, on: bool) -> None:
        self._testbed.world.set_power(mote, on)

    def set_link(self, a: int, b: int, up: bool) -> None:
        self._testbed.world.set_link(a, b, self._pdr * up, self._pdr * up)

    def get_signing_key(self, mote: int) -> RSAPrivateKey:
        files = self._testbed.world.get_board(mote).files
        if not files.contents:
            files.contents |= build_firmware_files(mote, self._signing_key)
        return self._signing_key

    @cached_property
    def _signing_key(self) -> RSAPrivateKey:
        return generate_private_key(_RSA_EXPONENT, _RSA_BITS)

    def close(self) -> None:
        """Do nothing: the emulator holds no resources."""
