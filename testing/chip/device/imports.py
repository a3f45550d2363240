"""Boots the flashed files, and lists the overlays that they load until the agent is ready."""

import builtins

import power_on


def main(request):
    original_import, names = builtins.__import__, []

    def import_and_record(name, *args):
        if name.startswith("mw_") and "ready" not in power_on.counters:
            names.append(name)
        return original_import(name, *args)

    builtins.__import__ = import_and_record
    return power_on.main(request) | {"loaded_overlays": names}
