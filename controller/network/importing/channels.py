"""Channel selection and averaging for multi-channel surveys."""

from collections.abc import Collection, Mapping

from controller.errors import InputError
from controller.network.importing.survey import Pair

GOOD_PDR = 0.5
DEAD_PDR = 0.1
_MAX_LISTED = 64


def normalise_channel(cell: str) -> str:
    """Map `11`, `11.0` and `[11]` to the same channel name."""
    return cell.strip("[]").removesuffix(".0")


def require_channel(source: str, channel: int, channels: Collection[str]) -> None:
    if str(channel) not in channels:
        names = sorted(filter(None, channels), key=lambda name: (len(name), name))
        hint = f"there are {', '.join(names[:_MAX_LISTED])}" if names else "no row names a channel"
        raise InputError(f"{source}: no rows for channel {channel}; {hint}")


def describe_channel_mean(
    source: str, count: int, means: Mapping[Pair, float], worst: Mapping[Pair, float]
) -> list[str]:
    """Return a notice that PDRs are means over `count` channels, which suits only a hopping radio."""
    if count < 2:
        return []
    good = [pair for pair, pdr in means.items() if pdr >= GOOD_PDR]
    uneven = sum(worst[pair] < DEAD_PDR for pair in good)
    warning = (
        f", but {uneven:,} of the {len(good):,} links that average {GOOD_PDR} or more have a channel under "
        f"{DEAD_PDR}, so the mean is misleading for a single-channel radio"
    )
    return [f"{source}: delivery is the mean of {count} channels{warning * bool(uneven)}; see --channel"]
