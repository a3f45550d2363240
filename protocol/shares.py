"""Deterministic weighted round-robin: selects the variant (path or tree) of each round.

The weights are split near their median, and Bresenham's algorithm distributes the rounds to the two halves,
recursively. So selection is stateless, and over any range of rounds a variant deviates from its share by
under one round per level, scaled by its share of that level: under three rounds for descending weights.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Sequence

MAX_TOTAL = 16383  # Two bytes on the wire, and every product below stays a small integer on 32-bit boards.


def _split_weights(weights: "Sequence[int]", low: int, high: int, total: int) -> tuple[int, int]:
    """Return the index at which to split `weights[low:high]`, and the total weight before it."""
    split, left = low + 1, weights[low]
    while split < high - 1 and 2 * left + weights[split] <= total:
        left += weights[split]
        split += 1
    return split, left


def select_variant(weights: "Sequence[int]", sequence: int) -> int:
    """Return the index of the variant for sequence number `sequence`. `weights` are positive."""
    low, high, total = 0, len(weights), sum(weights)
    sequence %= total
    while high - low > 1:
        split, left = _split_weights(weights, low, high, total)
        left_count = sequence * left // total
        if (sequence + 1) * left // total > left_count:
            high, total, sequence = split, left, left_count
        else:
            low, total, sequence = split, total - left, sequence - left_count
    return low


def count_selections(weights: "Sequence[int]", count: int) -> list[int]:
    """Return how often each variant is selected for the first `count` sequence numbers."""
    if len(weights) == 1:
        return [count]
    total = sum(weights)
    split, left = _split_weights(weights, 0, len(weights), total)
    left_count = count * left // total
    counts = count_selections(weights[:split], left_count)
    return counts + count_selections(weights[split:], count - left_count)
