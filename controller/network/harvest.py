"""The part of a solar panel's mean power that plans and forecasts rely on."""

MAX_NIGHT_S = 16 * 3600
"""The time for which a battery must supply its mote without the panel."""


def get_usable_harvest_w(harvest_w: float, battery_j: float) -> float:
    """Return `harvest_w`, limited to the power that `battery_j` supplies throughout a night."""
    return min(harvest_w, battery_j / MAX_NIGHT_S)
