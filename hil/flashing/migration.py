"""Migrate a board's settings from any released version to the current one."""

from dataclasses import asdict
from typing import Any

from controller.network.radios import RADIOS
from hil.flashing.profiles import get_overrides
from hil.flashing.settings import get_default_profile
from node_agent.settings import VERSION


def migrate_settings(settings: dict[str, Any], chip: str) -> dict[str, Any]:
    """Raises ValueError for an unknown version, and LookupError or TypeError for corrupt `settings`."""
    if settings["version"] == 1:
        settings = _migrate_v1(settings, chip)
    if settings["version"] != VERSION:
        raise ValueError(f"settings of version {settings['version']}")
    return settings


def _migrate_v1(settings: dict[str, Any], chip: str) -> dict[str, Any]:
    profile, radio = settings["profile"], settings["radio"]
    kind = {"radios.esp_now": "espnow", "radios.udp": "udp"}.get(radio["module"]) or radio["chip"].lower()
    base = RADIOS.get(profile["name"]) or RADIOS[get_default_profile(kind, chip)]
    # Version 1 stored only the effect of `--mains`. Infer it only if nothing else explains that.
    explained = settings["sleeps"] or not profile["sleeps"] or "uplink" in settings or "wifi" in settings
    added = {"chip": chip, "mains": not explained, "profile_overrides": get_overrides(settings)}
    return settings | added | {"version": 2, "profile": asdict(base) | profile}
