"""Duplicate, corrupt and replay frames, and check that no nonce is reused."""

from collections import deque

from hil.emulator.testbed import KEY
from protocol import frames, link
from protocol.cipher import NONCE_BYTES, TAG_BYTES


class FramePerturber:
    """Intercepts the radio and the gateway connections of `testbed`.

    `on_acknowledged` receives each frame of a gateway that the controller has acknowledged.
    """

    def __init__(self, testbed, rng, counts, on_acknowledged):
        self.is_enabled, self.nonces = True, {}
        self._rng, self._counts, self._on_acknowledged = rng, counts, on_acknowledged
        self._security = frames.FrameSecurity(KEY, 0, bytes(frames.SEED_BYTES))
        self._recorded, self._unacked = deque(maxlen=3000), {}
        world = testbed.world
        self._send_to_controller, testbed.send_to_controller = testbed.send_to_controller, self._on_uplink
        self._send_to_gateway, world.send_to_gateway = world.send_to_gateway, self._on_downlink
        self._transmit, world.medium.transmit = world.medium.transmit, self._on_transmit
        world.medium.tap = self._perturb_frame

    def _check_nonce(self, frame):
        assert self.nonces.setdefault(frame[:NONCE_BYTES], frame) == frame, f"a nonce repeats: {frame.hex()}"
        self._counts["frames"] += 1

    def _on_transmit(self, sender, frame, to, cause):
        self._check_nonce(frame)
        self._transmit(sender, frame, to, cause)

    def _perturb_frame(self, address, frame):
        """Return the frames to deliver instead of `frame`, by radio or on the gateway connection."""
        rng = self._rng
        if not self.is_enabled:
            return [frame]
        self._recorded.append((address, frame))
        chance = rng.random()
        if chance < 0.02:
            self._counts["duplicated frame"] += 1
            return [frame, frame]
        if chance < 0.04:
            self._counts["corrupted frame"] += 1
            corrupted = bytearray(frame)
            corrupted[rng.randrange(len(frame))] ^= 1 << rng.randrange(8)
            return [bytes(corrupted[: rng.choice((len(frame), rng.randrange(len(frame))))])]
        if chance < 0.08:
            self._counts["replayed frame"] += 1
            earlier = [old for to, old in self._recorded if to == address]
            return [frame, rng.choice(rng.choice((earlier, earlier[-8:])))]
        return [frame]

    def _on_uplink(self, gateway, frame):
        self._check_nonce(frame)
        self._unacked[frame[-TAG_BYTES:][:4]] = frame
        for data in self._perturb_frame("controller", frame):
            self._send_to_controller(gateway, data)

    def _on_downlink(self, gateway, frame):
        self._check_nonce(frame)
        opened = self._security.open(frame)
        is_accepted = opened.kind == frames.ACK and opened.body[0] == link.ACCEPTED
        if is_accepted and opened.body[1:5] in self._unacked:
            self._on_acknowledged(self._security.open(self._unacked.pop(opened.body[1:5])))
        for data in self._perturb_frame("gateway", frame):
            self._send_to_gateway(gateway, data)
