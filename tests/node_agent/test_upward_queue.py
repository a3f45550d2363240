"""The packed queue behaves like a list of its entries."""

import random

import pytest

from node_agent.core.upward_queue import UpwardQueue, decode_entry
from protocol import config, packets


@pytest.mark.parametrize("seed", range(5))
def test_queue_matches_list(seed):
    generator, queue, expected = random.Random(seed), UpwardQueue(), []
    for expiry_ms in range(10**9, 10**9 + 300):
        if generator.random() < 0.7:
            data = generator.randbytes(generator.choice((7, 30, 200)))
            packet, hop = (
                packets.PartialResult(1, expiry_ms % 100, 0, 6, [6], data, 1),
                generator.randint(-1, 2),
            )
            queue.append(packet, expiry_ms, hop)
            expected.append((expiry_ms, hop, packet.encode(-1, None)))
        else:
            hop, limit = generator.randint(-1, 2), generator.choice((-1, 1, 3))
            removed = [entry for entry in expected if entry[1] == hop][: None if limit < 0 else limit]
            assert queue.remove(lambda entry, hop=hop: entry[1] == hop, limit) == bool(removed)
            expected = [entry for entry in expected if entry not in removed]
        assert list(queue) == expected and queue.count == len(expected)
        assert queue.size == sum(config.PACKET_OVERHEAD_BYTES + len(entry[2]) for entry in expected)
        if expected:
            assert queue.expiry_ms == expected[0][0]
            assert decode_entry(expected[-1]).encode(-1, None) == expected[-1][2]
