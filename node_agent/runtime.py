"""The agent's `Board` on real hardware, and the main loop that delivers frames and sleeps when idle."""

import gc
import os
import sys
from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

import machine

from node_agent import rtc_memory
from node_agent.battery import Battery
from node_agent.cache.boot_cache import UNCACHED
from node_agent.core.sampler import Sampler
from node_agent.overlays import collect_garbage, set_early_collection
from node_agent.radios.supervised import SupervisedRadio
from node_agent.sensors.registry import Registry
from node_agent.settings import BOOT_COUNT_FILE, FIRMWARE, UPDATE_WAKES
from node_agent.sleep import SleepControl
from node_agent.uptime import Uptime
from protocol import overlay
from protocol.config import SAMPLE_ONLY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_agent.core.agent import Agent
    from node_agent.drivers import Resumable, Settings, UplinkDriver
    from node_agent.radios.wifi import Wifi
    from node_agent.storage import Storage

_MAINTENANCE_MS = 10_000  # A sleeping board misses Ctrl-C, so none sleeps this soon after a cold boot.
_MAX_STEP_MS = 25_000  # Within the watchdog's 30 s.
_MIN_SLEEP_MS = 20
_WAKE_MARGIN_MS = 3
_UPLINK_POLL_MS = 4
_RADIO_POLL_MS = 50
_GC_IDLE_MS = 100  # Longer than the gaps within a frame exchange.
_GC_BUDGET_MS = 20  # Three times the estimated duration of a collection.
_RESTART_MS = 2000  # Delay after staging an update, so that a listening board delivers its reply.
_GC_MIN_BYTES = 2048
_SNAPSHOT_COPIES = 6


@overlay("resume")
def _import_driver(module: str) -> "Any":
    """Import a `module` that the settings name. `motewise flash` copies only those."""
    return __import__("node_agent." + module, None, None, ["*"])


@overlay("update")
def _unload_package(package: str) -> None:
    """Free the heap that the `node_agent` subpackage `package` occupies."""
    for module in list(sys.modules):
        if module.startswith("node_agent." + package):
            del sys.modules[module]
    setattr(sys.modules["node_agent"], package, None)


class Runtime:
    """Created at every boot. After a deep sleep it restores its clock, energy total and counters."""

    firmware = FIRMWARE

    @overlay("resume")
    def __init__(
        self,
        settings: "Settings",
        storage: "Storage",
        safe_mode: bool,
        prepare_sleep: "Callable[[], bytes]" = lambda: UNCACHED,
    ) -> None:
        """`prepare_sleep` is called before a deep sleep, and returns the tag for RTC memory."""
        self._prepare_sleep = prepare_sleep
        snapshot = rtc_memory.pop_snapshot()
        uptime = Uptime(snapshot.uptime_ms + snapshot.get_elapsed_ms() if snapshot else 0)
        self.now = now = uptime.now
        self.ticks_ms = uptime.ticks_ms
        self.resumed = snapshot is not None
        self._saved = snapshot.agent if snapshot else None
        profile = settings["profile"]
        self.unique_id: bytes = machine.unique_id()
        self.mains: bool = settings["mains"]
        self.profile: str = profile["name"]
        self.storage = storage
        self.radio = SupervisedRadio(profile, now)
        self.battery = Battery(profile, self.radio, now)
        self.sensors = sensors = Registry(settings["address"], settings["chip"], now)
        self.uplink: UplinkDriver | None = None
        self._wifi: Wifi | None = None
        self._sleeps = settings["sleeps"]
        self._live_bytes = self._restart_local_ms = 0
        if "uplink" in settings:
            self.uplink = _import_driver(settings["uplink"]["module"]).Driver(settings, now)
        if "wifi" in settings:
            self._wifi = _import_driver(settings["wifi"]["module"]).Wifi(settings["wifi"], now)
            self._wifi.poll()
        if not safe_mode:
            self._attach_sensors(settings)

        components: list[Resumable] = [self.battery, self.radio, sensors]
        components += sensors.prefetchers
        if sensors.pins:
            components.append(sensors.pins)
        self.sleep = SleepControl(now, self.battery, sensors.pins, components, int(profile["boot_ms"]))
        if profile["boot_j"] is None or (settings["extension"] and not sensors.survives_deep_sleep):
            self.sleep.can_go_deep = False
        if snapshot:
            self.sleep.resume(snapshot)
        elif sensors.pins:
            sensors.pins.release()
        if not (self._saved and self._saved[0] == SAMPLE_ONLY):
            self._load_radio(settings)

    @overlay("resume")
    def wait_for_radio_work(self, settings: "Settings", supervise: "Callable[[], None]") -> bytes | None:
        """Return the state from which to start the agent; None after a cold boot.

        A wake that only samples does not return, but goes back to deep sleep. It calls `supervise` meanwhile.
        """
        saved, self._saved = self._saved, None
        if saved and saved[0] == SAMPLE_ONLY:
            self.sleep.ignore_boot_time()
            # Keeps long-lived objects out of a contiguous area, which the next snapshot's copies need.
            reserve = bytearray(_SNAPSHOT_COPIES * len(saved))
            sampler = Sampler(self, settings["address"], None, saved)
            del reserve
            while not sampler.needs_agent:
                supervise()
                self.step(sampler)
            saved = sampler.save()
            self._load_radio(settings)
        return saved

    @overlay("resume")
    def _load_radio(self, settings: "Settings") -> None:
        if self.resumed:
            self.battery.account_agent_load()
        self.radio.set_driver(_import_driver(settings["radio"]["module"]).Driver(settings, self.now))

    def urandom(self, size: int) -> bytes:
        # A wake retains its session and frame counter, so its nonces do not depend on these bytes.
        return os.urandom(size) if self.resumed else self._derive_seed(size)

    @overlay("joining")
    def _derive_seed(self, size: int) -> bytes:
        """Return up to 32 bytes that differ by board and boot, even if `os.urandom` repeats."""
        from hashlib import sha256

        # An ESP32's generator is truly random only with Wi-Fi on, which a LoRa mote never starts.
        self.radio.set_power(True)
        boot_record = self.storage.read(BOOT_COUNT_FILE) or b""
        return sha256(os.urandom(16) + self.unique_id + boot_record).digest()[:size]

    @overlay("update")
    def handle_update(self, requests: list[bytes]) -> bytes | None:
        self.sleep.update_wakes = UPDATE_WAKES
        set_early_collection(True)
        try:
            from node_agent.update.flash import Flash
            from node_agent.update.updater import Updater

            updater = Updater(Flash(), FIRMWARE, sys.implementation._mpy & 0xFF)
            reply = updater.handle_requests(requests)
        except MemoryError:
            return None  # The controller repeats the burst.
        finally:
            _unload_package("update")  # The next burst is a period away.
            set_early_collection(False)
        if updater.restart and not self._restart_local_ms:
            self._restart_local_ms = self.now() + _RESTART_MS
        return reply

    def step(self, agent: "Agent | Sampler", max_ms: int = _MAX_STEP_MS, deep_sleep: bool = True) -> None:
        """Poll `agent`, then sleep or listen until a frame, an event or the next deadline."""
        now, radio, sensors, gauge = self.now, self.radio, self.sensors, self.battery.gauge
        start_ms, event_count = now(), sensors.event_count
        wait_ms = agent.poll()
        if self._restart_local_ms:
            if start_ms >= self._restart_local_ms or not agent.listening:
                machine.reset()
            wait_ms = min(wait_ms, self._restart_local_ms - start_ms)
        due = sensors.poll_prefetchers(start_ms + wait_ms)
        if self._wifi:
            self._wifi.poll()

        # If the agent's next poll only samples, the radio need not be started for it.
        needs_radio = agent.needs_radio
        ready = start_ms + wait_ms - (radio.wake_ms + _WAKE_MARGIN_MS if needs_radio else 0)
        if start_ms < _MAINTENANCE_MS:
            due = min(due, _MAINTENANCE_MS)
        idle = self._sleeps and not agent.listening and start_ms >= _MAINTENANCE_MS
        if idle and (ready - now() >= _MIN_SLEEP_MS or not needs_radio):
            radio.set_power(False)
            due = min(due, ready)
            if sensors.event_count != event_count:
                return
            if deep_sleep and not sensors.is_busy() and self.sleep.get_deep_sleep_ms(due):
                try:
                    state = agent.suspend(wait_ms, rtc_memory.AGENT_BYTES)
                    if state is not None:
                        self.sleep.sleep_deeply(due, state, self._prepare_sleep())
                except MemoryError:  # A snapshot needs contiguous heap. A reset would lose the log's RAM.
                    pass
            self.sleep.sleep_lightly(min(due, start_ms + max_ms))
            if gauge:
                gauge.sample(False)
        else:
            if gauge:
                gauge.sample(True)
            radio.set_power(True)
            self._receive_frames(agent, min(due, start_ms + max_ms) - now(), event_count)

    @overlay("resume")
    def _attach_sensors(self, settings: "Settings") -> None:
        if "battery" in settings:
            gauge = _import_driver(settings["battery"]["module"]).Gauge(settings["battery"], self.now)
            self.battery.gauge = gauge
            self.sensors.add_sensor("voltage", gauge.get_volts)
        for sensor in settings["sensors"]:
            _import_driver(sensor["module"]).attach(self.sensors, sensor["names"], *sensor["arguments"])
        if settings["extension"]:
            _import_driver("extension").setup(self.sensors)

    def _receive_frames(self, agent: "Any", wait_ms: int, event_count: int) -> None:
        """A gateway is almost always in this loop, so it uses raw ticks and allocates nothing."""
        radio, uplink = self.radio, self.uplink
        start_ms, remaining_ms, collected = ticks_ms(), max(0, wait_ms), False
        while True:
            frame = radio.receive(min(remaining_ms, _UPLINK_POLL_MS if uplink else _RADIO_POLL_MS))
            if frame and agent.listening:
                agent.on_radio(frame)
            frames = uplink.poll() if uplink else ()
            for message in frames:
                agent.on_uplink(message)
            remaining_ms = wait_ms - ticks_diff(ticks_ms(), start_ms)
            if frame or frames or remaining_ms <= 0 or self.sensors.event_count != event_count:
                return
            if not collected and wait_ms - remaining_ms >= _GC_IDLE_MS and remaining_ms >= _GC_BUDGET_MS:
                collected = True
                self._collect_garbage()

    def _collect_garbage(self) -> None:
        """Collect while idle, so that a board that never sleeps need not collect inside a slot."""
        if gc.mem_alloc() - self._live_bytes > _GC_MIN_BYTES:  # type: ignore[attr-defined]
            collect_garbage()
            self._live_bytes = gc.mem_alloc()  # type: ignore[attr-defined]
