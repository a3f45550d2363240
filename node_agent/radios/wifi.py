"""Maintains the association with the access point, without blocking."""

import network

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.drivers import Clock, Settings

_RETRY_MS = 30_000


class Wifi:
    """Reconnects to the access point when a poll finds the station disconnected."""

    def __init__(self, settings: "Settings", now: "Clock") -> None:
        self._settings = settings
        self._now = now
        self._due = 0

    def poll(self) -> None:
        if self._now() < self._due:
            return
        self._due = self._now() + _RETRY_MS
        try:
            station = network.WLAN(network.STA_IF)
            station.active(True)
            # In power-save mode a station sleeps between beacons and misses ESP-NOW frames.
            station.config(pm=station.PM_NONE)
            if not station.isconnected():
                station.disconnect()  # `connect` raises while an earlier attempt is in progress.
                station.connect(self._settings["ssid"], self._settings["password"])
        except OSError as error:
            print("motewise: Wi-Fi fault:", error)
