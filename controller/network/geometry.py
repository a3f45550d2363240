"""Derive links from node positions."""

import numpy as np
from scipy.spatial import KDTree

from controller.arrays import Floats
from controller.errors import InputError
from controller.network.model import Links
from controller.network.schema import MAX_LINKS_IN_RANGE


def find_links_in_range(positions: Floats, range_m: float | None) -> Links:
    """Return perfect bidirectional links between `positions` within `range_m`; all pairs if it is None."""
    count = len(positions)
    tree = KDTree(positions)
    # The tolerance links nodes exactly at `range_m`, despite rounding of their coordinates.
    radius_m = np.inf if range_m is None else range_m * (1 + 1e-9)
    if count * (count - 1) > MAX_LINKS_IN_RANGE:
        link_count = count * (count - 1) if range_m is None else tree.count_neighbors(tree, radius_m) - count
        if link_count > MAX_LINKS_IN_RANGE:
            cause = f"{count:,} nodes would have {link_count:,} links; the limit is {MAX_LINKS_IN_RANGE:,}"
            raise InputError(f"{cause}; give a {'' if range_m is None else 'shorter '}range_m")
    low, high = tree.query_pairs(radius_m, output_type="ndarray").astype(np.int64).T
    pairs = np.sort(np.concatenate([low * count + high, high * count + low]))
    return Links(pairs // count, pairs % count, np.ones(len(pairs)))
