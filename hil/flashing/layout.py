"""Assignment of the firmware's code to the linked files and overlays on a board."""

from hil.flashing.linker import Layout

GATEWAY = "node_agent.core.gateway"
GATEWAY_ONLY = {
    "node_agent.core.agent:Agent": ("self.gateway", "board.uplink"),
    "node_agent.core.commands:handle_command": ("board.uplink",),
    "node_agent.core.forwarder:Forwarder": ("self.sink",),
}
"""Attributes that are always None on a mote, keyed by the class or function that reads them."""
PINS = "node_agent.pins"
RUNTIME = "node_agent.runtime"
CACHE_WRITER = "node_agent.cache.writer"
ENTRY_POINTS = ("node_agent.boot", "node_agent.update.trial", "node_agent.cache.wake", CACHE_WRITER)
INTERFACES = ("node_agent.board", "node_agent.drivers", "node_agent.update.interface")
"""Modules imported only for type checking. They declare what drivers and test fakes implement."""

_DRIVERS = ("node_agent.radios.", "node_agent.sensors.", "node_agent.uplinks.")
_BOOT = "node_agent.boot"
_AGENT = "node_agent.core.agent"
_OUTSIDE_AGENT = (GATEWAY, "protocol.serial_framing")
_SAMPLER_MODULES = (
    *(f"node_agent.core.{name}" for name in ("operator_io", "retained_state", "round_buffers", "rounds")),
    *(f"node_agent.core.{name}" for name in ("log_segments", "reading_log", "sampler", "table_store")),
    *(f"protocol.{name}" for name in ("clock", "groups", "machine", "operand", "operators", "packets")),
    *(
        f"protocol.{name}"
        for name in ("receipt", "record", "series", "shares", "sources", "superframe", "table")
    ),
)
"""All that a wake needs to take readings. No code for the radio is among it."""
_MERGED_INTO = {
    "node_agent.battery": RUNTIME,
    "node_agent.radios.supervised": RUNTIME,
    "node_agent.rtc_memory": RUNTIME,
    "node_agent.sensors.registry": RUNTIME,
    "node_agent.sleep": RUNTIME,
    "node_agent.uptime": RUNTIME,
    "node_agent.builtin_modules": _BOOT,
    "node_agent.cache.archive": _BOOT,
    "node_agent.cache.boot_cache": _BOOT,
    "node_agent.overlays": _BOOT,
    "node_agent.settings": _BOOT,
    "node_agent.storage": _BOOT,
    "protocol.wire": _BOOT,
    **dict.fromkeys(_SAMPLER_MODULES, RUNTIME),
    "node_agent.update.signature": "node_agent.update.updater",
    "protocol.update": "node_agent.update.flash",
}
_FIXED_NAMES = (
    "main wake Agent Runtime Gateway Pins Flash Updater "  # Imported inside functions,
    "select_image list_trial_records "  # as are these.
    "Driver Gauge Wifi attach "  # Defined by the driver modules that the settings name.
    "write_romfs write_archive write_table "  # Of the cache's writer, which is loaded by name.
    "mount umount stat open readinto ioctl "  # MicroPython calls them on a file system and its streams.
    "feed getvalue "  # Methods of MicroPython objects that the boot code stores in variables.
    "load Uptime now ready_ns sensors sleep can_go_deep "  # For `doctor`.
    "collect_garbage handle_update step set_power listening needs_radio on_radio suspend "  # For the bench.
    "name function rating pin level"  # An extension may pass these as keywords.
)
_OVERLAYS = (
    "search",  # While a mote has no parent that answers.
    "joining",  # When a mote attaches to a temporary parent, or is one.
    "survey",  # During a link survey.
    "control",  # Messages from the controller.
    "reports",  # Messages to the controller.
    "update",  # While the updater is loaded.
    "resume",  # At every boot and wake.
    "parser",  # When the retained state, a table or an operator is decoded.
    "startup",  # When the radio layers are started.
    "clock",  # After a cold boot, and when the time is set or corrected.
    "suspend",  # On entering deep sleep.
    "tables",  # When a table is verified or activated.
    "log",  # When the reading log is read.
    "compaction",  # When it is trimmed, or written to flash.
    "segments",  # When a part of that log is in flash.
    "backfill",  # When a backlog is sent.
    "windows",  # Only some queries use these.
)


def _is_internal(module: str) -> bool:
    uses_hardware = module.startswith((*_DRIVERS, PINS, "node_agent.update.", CACHE_WRITER))
    return not uses_hardware or module == "node_agent.radios.supervised"


def _get_output_file(module: str) -> str:
    in_agent = module.startswith(("protocol.", "node_agent.core.")) and module not in _OUTSIDE_AGENT
    return _MERGED_INTO.get(module, _AGENT if in_agent else module)


LAYOUT = Layout(
    get_file=_get_output_file,
    is_internal=_is_internal,
    keeps_lines=lambda file: file.startswith(_DRIVERS),
    fixed=frozenset(_FIXED_NAMES.split()),
    overlays={f"mw_{name}": name for name in _OVERLAYS},
    prelude="node_agent.builtin_modules",
    marker="protocol:overlay",
    loader="node_agent.overlays:load_overlay",
)
