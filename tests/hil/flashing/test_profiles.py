"""Bringing the profile in a board's settings up to date."""

import json
import tarfile
from dataclasses import asdict, replace

import pytest

from controller.network.radios import RADIOS
from hil.flashing.profiles import refresh_profile
from hil.flashing.settings import FlashOptions, make_settings
from testing.paths import RELEASED


@pytest.mark.parametrize(("romfs", "name"), [(None, "esp32"), (False, "esp32"), (True, "esp32-romfs")])
def test_released_settings_keep_only_their_overrides(romfs, name):
    with tarfile.open(RELEASED / "mote_2.tar.xz") as archive:
        settings = json.load(archive.extractfile("motewise/settings.json"))
    settings["profile"]["boot_j"] = 0.1650001  # As a board rewrites 0.165.
    assert refresh_profile(settings, romfs)["profile"] == asdict(RADIOS[name]) | {"turnaround_ms": 12}


def test_override_that_equals_built_in_value_is_kept(monkeypatch):
    old = RADIOS["esp32"]
    options = FlashOptions(profile=json.dumps({"like": "esp32", "boot_ms": old.boot_ms}))
    settings = make_settings(options, 1, "esp32")
    monkeypatch.setitem(RADIOS, "esp32", replace(old, boot_ms=7, wake_j=0.5))
    assert refresh_profile(settings)["profile"] == asdict(old) | {"wake_j": 0.5}


@pytest.mark.parametrize("profile", ["udp", '{"like": "esp32", "name": "mine"}'])
def test_profile_without_romfs_variant_is_unchanged(profile):
    settings = make_settings(FlashOptions(profile=profile), 1, "esp32")
    assert refresh_profile(settings, True) == settings
