"""Build this release's image for a running mote, and the signed update package for it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from controller.errors import InputError
from controller.updates.inventory import Inventory
from controller.updates.package import Image, Package, build_package
from controller.updates.signing_key import (
    create_signing_key,
    encode_public_key,
    get_signing_key_path,
    read_signing_key,
)
from hil.flashing import image, wiring
from hil.flashing.profiles import list_changed_fields, refresh_profile
from node_agent.settings import FIRMWARE, VERSION
from protocol.update import EXTENSION


@dataclass(frozen=True)
class ChangeSet:
    """Changes requested in addition to the release. None keeps a setting; an empty value removes it."""

    sensors: tuple[str, ...] | None = None
    """`--sensor` values, which together replace all of the mote's sensors."""
    battery: str | None = None
    extension: bytes | None = None

    def to_settings(self) -> dict[str, Any]:
        """Return the top-level settings to replace. Raises InputError for errors that need no mote."""
        overrides: dict[str, Any] = {}
        if self.sensors is not None:
            overrides["sensors"] = [wiring.parse_sensor(text) for text in self.sensors]
        if self.battery is not None:
            overrides["battery"] = wiring.parse_battery(self.battery) if self.battery else None
        if self.extension is not None:
            overrides["extension"] = bool(self.extension)
        return overrides


def ensure_public_key(network_key_file: Path, notify: Callable[[str], None]) -> bytes:
    """Return the key that verifies updates, creating the key pair if absent; empty if that fails."""
    path = get_signing_key_path(network_key_file)
    try:
        if create_signing_key(path):
            notify(f"Created a signing key in {path}. Updates over the mesh need it; no board stores it.")
    except InputError as error:  # The network key may be in a read-only directory.
        notify(f"warning: {error}; these boards will refuse updates over the mesh")
        return b""
    return encode_public_key(read_signing_key(path))


def build_update_image(mote: Inventory, changes: ChangeSet) -> Image:
    """Raises InputError, worded to follow the mote's name, if `changes` are invalid for `mote`."""
    overrides = changes.to_settings()
    settings = {name: value for name, value in (mote.settings | overrides).items() if value is not None}
    if settings.get("version") != VERSION:
        raise InputError(f"its settings are not of version {VERSION}, the only one that this release updates")
    try:
        wiring.validate_wiring(settings, settings["chip"])
        if settings["mains"] and changes.battery:
            raise InputError("it was flashed with --mains, so it takes no --battery")
        keeps_extension = bool(settings["extension"])
        compiled = image.build_image(settings)
        overrides |= _get_profile_changes(settings)
    except (LookupError, TypeError, AttributeError):
        raise InputError("its settings are damaged; flash it over USB") from None
    files = {path.removeprefix(image.LIBRARY + "/"): content for path, content in compiled.items()}
    if changes.extension:
        files[EXTENSION] = changes.extension
    elif keeps_extension and not mote.extension:
        raise InputError("its extension is missing; give the file again with --extension")
    return Image(FIRMWARE, image.MPY_VERSION, files, overrides, keeps_extension)


def _get_profile_changes(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that bring the profile up to date. An earlier release's mote reports none."""
    if "profile" not in settings:
        return {}
    refreshed = refresh_profile(settings)
    if not list_changed_fields(refreshed["profile"], settings["profile"]):
        return {}
    return {name: refreshed[name] for name in ("profile", "profile_overrides")}


def build_mote_package(
    mote: Inventory, changes: ChangeSet, key: RSAPrivateKey, trial_s: int
) -> Package | None:
    """Return None if `mote` already has this release and `changes`."""
    return build_package(mote, build_update_image(mote, changes), key, trial_s)
