"""Keep the profile in a board's settings up to date with the built-in one that it derives from.

The settings hold every field of the profile, and in `profile_overrides` the names of those that the user set.
"""

import math
from dataclasses import asdict
from typing import Any

from controller.network.radios import RADIOS

ROMFS_SUFFIX = "-romfs"

_TOLERANCE = 1e-5  # After an update over the mesh, the board has rewritten each float in single precision.
_ESP32 = {
    "send_w": 0.792,
    "listen_w": 0.33,
    "sleep_w": 2.64e-3,
    "wake_j": 0.01,
    "preamble_ms": 0.54,
    "byte_ms": 0.008,
    "turnaround_ms": 8,
    "frame_bytes": 250,
    "drift_ppm": 3300,
    "duty_cycle": 1,
    "battery_j": 27_000,
    "sleeps": True,
    "processor_w": 0.099,
    "deep_sleep_w": 49.5e-6,
    "boot_j": 0.165,
    "boot_ms": 1000,
}
_C3 = _ESP32 | {"send_w": 1.106, "listen_w": 0.277, "sleep_w": 429e-6, "wake_j": 0.008, "processor_w": 0.0561}
_LORA = _C3 | {"wake_j": 3e-4, "preamble_ms": 33, "byte_ms": 1.463, "turnaround_ms": 15, "frame_bytes": 255}
_NO_DEEP_SLEEP = {"boot_j": None, "drift_ppm": 100}
_RELEASED: dict[str, dict[str, Any]] = {
    "esp32": _ESP32,
    "esp32-c3": _C3,
    "sx1262": _LORA | {"send_w": 0.445, "listen_w": 0.071, "sleep_w": 431e-6, "duty_cycle": 0.01},
    "sx1276": _LORA | {"send_w": 0.343, "listen_w": 0.096, "sleep_w": 430e-6, "duty_cycle": 0.01},
    "udp": _ESP32 | _NO_DEEP_SLEEP | {"preamble_ms": 1, "turnaround_ms": 40, "sleeps": False},
}
"""The built-in profiles of the last release that wrote no `profile_overrides`."""


def list_changed_fields(profile: dict[str, Any], base: dict[str, Any]) -> list[str]:
    """Return the fields of `profile`, except its name, that `base` lacks or gives another value."""

    def is_equal(value: object, other: object) -> bool:
        if isinstance(value, int | float) and isinstance(other, int | float):
            return math.isclose(value, other, rel_tol=_TOLERANCE)
        return value == other

    names = profile.keys() - {"name"}
    return sorted(name for name in names if name not in base or not is_equal(profile[name], base[name]))


def get_overrides(settings: dict[str, Any]) -> list[str]:
    """Return the profile's fields that the user set. For an earlier release's settings they are inferred."""
    if "profile_overrides" in settings:
        return list(settings["profile_overrides"])
    released = _RELEASED.get(settings["profile"]["name"], {})
    if settings["version"] == 1:
        released = released | {"drift_ppm": 100}
    return list_changed_fields(settings["profile"], released)


def refresh_profile(settings: dict[str, Any], romfs: bool | None = None) -> dict[str, Any]:
    """Return `settings` with the current built-in value in each profile field that the user has not set.

    `romfs` is whether the board wakes from ROMFS, which selects the profile's variant. None keeps it.
    """
    profile, overrides = settings["profile"], get_overrides(settings)
    name = profile["name"]
    if name not in RADIOS:
        return settings
    if romfs is not None:
        variant = name.removesuffix(ROMFS_SUFFIX) + ROMFS_SUFFIX * romfs
        name = variant if variant in RADIOS else name
    profile = asdict(RADIOS[name]) | {field: profile[field] for field in overrides}
    return settings | {"profile": profile, "profile_overrides": overrides}
