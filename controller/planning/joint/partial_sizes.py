"""Sizes of merged partial results, fast enough for inner loops, and linear lower bounds on them."""

from collections import Counter
from functools import lru_cache

import numpy as np

from controller.planning.joint.mesh import Mesh
from controller.planning.problem import NO_ROWS, DistributedValue

CACHED_SIZES = 1 << 16
"""Cache capacity. The local search repeatedly queries the same few source sets."""


class PartialSizes:
    """Partial result sizes by source set. A set is encoded as the sum of its sources' `codes`.

    A code has a counter per key that can reach `rows_per_key`. Its lowest field counts all other rows.
    Its highest counts the sources without rows.
    """

    def __init__(self, value: DistributedValue, mesh: Mesh) -> None:
        index = mesh.network.index
        keys = {index[name]: key for name, key in value.keys.items() if mesh.is_mote[index[name]]}
        self.value = value
        self.sources = sorted(keys)
        empty = [node for node, key in keys.items() if key is NO_ROWS]
        keys = {node: key for node, key in keys.items() if key is not NO_ROWS}
        per_source, per_key = value.rows_per_source, value.rows_per_key
        counts = Counter(keys.values())
        saturable = [key for key, count in counts.items() if count > 1 and count * per_source > per_key]
        self._row_bits = (len(keys) * per_source).bit_length()
        self._width = max(counts.values(), default=0).bit_length() + 1
        shifts = {key: self._row_bits + i * self._width for i, key in enumerate(saturable)}
        self._shifts = list(shifts.values())
        self._top_bits = sum(1 << (shift + self._width - 1) for shift in self._shifts)
        self._low_bits = self._top_bits - sum(1 << shift for shift in self._shifts)

        self.codes = [0] * mesh.size
        self.shares = np.zeros(mesh.size)
        """Packets per source, whose sum over any source set is a lower bound on its merged size."""
        for node, key in keys.items():
            self.codes[node] = 1 << shifts[key] if key in shifts else min(per_source, per_key)
            rows = min(per_source, per_key / counts[key])
            size_bytes = rows * value.row_bytes + value.header_bytes / len(keys)
            self.shares[node] = size_bytes / value.payload_bytes
        for node in empty:
            self.codes[node] = 1 << self._row_bits + len(saturable) * self._width

        self.count_packets = lru_cache(maxsize=CACHED_SIZES)(self._count_packets)
        self.min_packets = self.count_packets(self.codes[(empty or self.sources)[0]]) if self.sources else 0
        self.max_packets = self.count_packets(sum(self.codes))
        self.grows = self.max_packets > self.min_packets

    def _count_packets(self, code: int) -> int:
        if not code:
            return 0
        value = self.value
        per_source, per_key = value.rows_per_source, value.rows_per_key
        rows = code & ((1 << self._row_bits) - 1)
        if per_source >= per_key:
            # A counter that is not zero carries into its spare top bit.
            rows += per_key * ((code + self._low_bits) & self._top_bits).bit_count()
        else:
            mask = (1 << self._width) - 1
            rows += sum(min((code >> shift & mask) * per_source, per_key) for shift in self._shifts)
        return max(1, -(-(value.header_bytes + rows * value.row_bytes) // value.payload_bytes))
