"""An ESP32's Wi-Fi station, which loses its configuration when it is switched off."""

import time

import machine

STA_IF = 0
START_MS = 30
access_point = None  # Name, password and channel.


class _Station:
    PM_NONE, PM_PERFORMANCE = 0, 1

    def __init__(self):
        self.on = self.joined = self.joining = False
        self.starts = 0
        self.settings = {}

    def active(self, on=None):
        if on and not self.on:
            time.sleep_ms(START_MS)
            self.starts += 1
            self.settings = {"pm": self.PM_PERFORMANCE, "channel": 1, "txpower": 20}
            machine.radios_on.add("wifi")
        elif on is False:
            self.joined = self.joining = False
            machine.radios_on.discard("wifi")
        if on is not None:
            self.on = on
        return self.on

    def config(self, name=None, **settings):
        if not self.on:
            raise OSError("Wifi Not Started")
        if name:
            return self.settings[name]
        machine.require(all(key in self.settings for key in settings), "unknown config param")
        if "channel" in settings and (self.joined or self.joining):
            raise OSError("Wifi Internal Error")
        self.settings.update(settings)
        return None

    def connect(self, ssid, key):
        if self.joining or not self.on:
            raise OSError("Wifi Internal Error")
        self.joined = access_point is not None and access_point[:2] == (ssid, key)
        self.joining = not self.joined
        if self.joined:
            self.settings["channel"] = access_point[2]

    def disconnect(self):
        self.joined = self.joining = False

    def isconnected(self):
        return self.joined


station = _Station()


def WLAN(interface):
    machine.require(interface == STA_IF, "only the station is used")
    return station
