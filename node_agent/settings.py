"""The board's identity and wiring. Only `motewise flash` writes these files, never the agent."""

import json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.drivers import Settings

FIRMWARE = 3
"""The firmware release number, which increases monotonically."""
VERSION = 2
"""Version of the settings file. `motewise flash --update` migrates older ones."""
HOME = "/motewise"
SETTINGS_FILE = HOME + "/settings.json"
KEY_FILE = HOME + "/key"
STATE_DIRECTORY = HOME + "/state"
OVERLAY_DIRECTORY = "/lib/mw"
"""In HOME or the boot cache. A lookup in littlefs reads a whole directory, so `lib` itself is kept small."""
ARCHIVE_FILE = HOME + "/cache"
ROM_HOME = "/rom/motewise"
ROM_TABLE_FILE = "/rom/table"
TABLE_FILE = "table"
BOOT_COUNT_FILE = "boots"
LOG_DIRECTORY = "log"
DEFERRED_REQUEST_FILE = "deferred"
"""In STATE_DIRECTORY: an update request that the next boot handles, before it loads the agent."""
UPDATE_WAKES = 16
"""After an update request, this many wakes of the agent keep their heap compact for the updater."""
CRASH_FILE = "crashes"
"""In STATE_DIRECTORY: a version byte, the count of consecutive crashes, and the last crash's text."""


def load(home: str = HOME) -> "tuple[Settings, bytes]":
    """Return the settings and the network key from the directory `home`."""
    with open(home + "/settings.json", "rb") as text, open(home + "/key", "rb") as key:
        settings = json.loads(text.read())
        if settings["version"] != VERSION:
            raise ValueError("unsupported version of settings.json")
        return settings, key.read()
