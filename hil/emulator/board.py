"""An emulated board: `node_agent.board` in virtual time, and the runtime that polls its agent and sleeps."""

import math
import sys
from collections.abc import Callable
from random import Random
from typing import Literal, Protocol

from controller.network.model import Network, Node, NodeId
from controller.network.radios import SUPPLY_V, HardwareRadio
from controller.network.sensors import SensorDevice, encode_device
from controller.network.wakes import LITTLEFS_MOUNT, compute_wake_cost
from hil.emulator.clocks import BoardClock
from hil.emulator.conditions import Conditions
from hil.emulator.energy import BatteryLedger, CpuEnergyModel, EnergyCause
from hil.emulator.event_scheduler import EventScheduler
from hil.emulator.flash import TABLE_FILE, FlashModel
from hil.emulator.memory_files import MemoryFiles
from hil.emulator.peripherals import Sensors, Storage, Uplink
from hil.emulator.radio_medium import RadioMedium
from hil.emulator.readings import Readings
from hil.emulator.solar_panel import compute_harvest_j
from node_agent.core.agent import Agent
from node_agent.core.sampler import Sampler
from node_agent.settings import FIRMWARE
from node_agent.update.selector import TRIAL_FILE, select_image
from node_agent.update.updater import Updater
from protocol import frames, update
from protocol.clock import BOOT_MARGIN_MS
from protocol.config import SAMPLE_ONLY

_FREE_RAM_BYTES = 98_304
_EMPTY_V, _FULL_V = 2.0, 3.2  # Two AA cells.
_UNIQUE_ID_BYTES = 6
_MPY_VERSION = 6
_RESTART_MS = 2000  # After staging an update.
_RUNTIME_RTC_BYTES = 64  # RTC memory that the runtime reserves for its energy ledger.
_SAME_MEASUREMENT_MS = 500  # Reads of one device within this time share a measurement.
_RESTART_CHARGE = 0.05  # State of charge at which a solar charger restores the power.
_RECHARGE_POLL_MS = 600_000

# Each wake from deep sleep imports this MicroPython module. None fails the import without a path search.
sys.modules.setdefault("cryptolib", None)  # type: ignore[arg-type]


class BoardEnvironment(Protocol):
    """The part of `World` that a board depends on."""

    network: Network
    key: bytes
    conditions: Conditions
    scheduler: EventScheduler
    medium: RadioMedium
    readings: Readings
    narrow: Callable[[float], float] | None
    round_ms: int
    get_epoch: Callable[[float], int]
    make_agent: Callable[..., Agent]
    on_uplink: Callable[[int, bytes], None]
    on_battery_empty: "Callable[[Board], None]"
    on_recharged: Callable[[], None]

    def read_value(self, node: NodeId, name: str, round: int) -> float | None: ...


class Board(BatteryLedger):
    """The hardware of one agent, in virtual time. It also implements the radio and battery interfaces."""

    def __init__(
        self, world: BoardEnvironment, node: Node, address: int, station: int, rng: Random, seed: str
    ) -> None:
        is_gateway, profile = node.id in world.network.bases, world.network.radio
        super().__init__(math.inf if is_gateway else node.energy_j)
        self.node, self.address, self.station = node, address, station
        self.mains = math.isinf(self.capacity_j)
        self.firmware, self.profile = FIRMWARE, profile.name
        self.frame_bytes, self.turnaround_ms = profile.frame_bytes, profile.turnaround_ms
        self.get_airtime_ms: Callable[[int], float] = profile.get_airtime_ms
        self.hardware = profile if isinstance(profile, HardwareRadio) else None
        self.radio = self.battery = self
        self.uplink = Uplink(lambda frame: world.on_uplink(station, frame)) if is_gateway else None
        self.sensors = Sensors(self._read_sensor, self._list_sensors)
        self.harvest_w = 0.0 if self.mains else node.harvest_w
        """The true mean power of the solar panel."""
        self.agent: Agent | None = None
        """None unless the board is running."""
        self.sampler: Sampler | None = None
        """None unless the board is in a wake that only samples."""
        self.state: Literal["off", "running", "sampling", "deep sleep", "booting", "booted"] = "off"
        self.true_turnaround_ms: float | None = None
        """If set, the turnaround time of every received frame, overriding the profile and the conditions."""
        self.unicast = False
        """Whether the radio's built-in MAC retransmits a frame that the destination does not acknowledge."""
        self.radio_on = False
        self.radio_on_since = self.radio_on_ms = self.tx_busy_until = self.rx_busy_until = 0.0

        self._world, self._scheduler, self._rng = world, world.scheduler, Random(seed)
        self._address_bytes = address.to_bytes(2, "big")
        self._sleeps = bool(self.hardware and self.hardware.sleeps and not self.mains)
        self._cpu = CpuEnergyModel(world.conditions, self._consume_cpu_energy)
        self._devices = {name: device for device in node.sensors for name in device.names}
        self._measured_ms: dict[SensorDevice, float] = {}
        self._alarm_ms = math.inf
        self._rtc_memory = b""
        self._resume_tick = 0
        self._romfs = bool(self.hardware and self.hardware.romfs)
        self._is_on_trial = False  # Whether the last boot found an update on trial.
        self._blocked_until = 0.0  # The end of a flash operation.
        self._listen_cause: EnergyCause = "control"  # Charged for listening until the next poll.
        self._received_data = self._radio_woke = False
        self._charged_ms = self._scheduler.now
        self._uncounted_j = 0.0  # Part of `used_j` from before this power-on, or beyond the profile.
        self._init_hardware(rng)

    @property
    def powered(self) -> bool:
        return self.state != "off"

    def set_power(self, on: bool) -> None:
        """Cut or restore the power, which clears RTC memory. Powering on a running board resets it."""
        cause = update.CRASHED if self.powered else update.POWER_LOST
        self.listen(False)
        self._shut_down()
        self._uncounted_j = self.used_j
        if on and self.used_j < self.capacity_j:
            while self.files.get_size(TRIAL_FILE) >= 0 and not select_image(
                self.files, cause, int(self._scheduler.now / 1000)
            ):
                cause = update.CRASHED  # The boot selector requests a reset.
            self.state, self._is_on_trial = "running", self._has_trial_file()
            self._flash.on_cold_boot(self.files.contents)
            self._start_agent()
        elif on:
            self._wait_for_recharge()

    def replace_battery(self, energy_j: float) -> None:
        self.update_ledger()
        self.capacity_j, self.used_j, self._uncounted_j = energy_j, 0.0, 0.0

    def replace_hardware(self) -> None:
        """Emulate a newly flashed board, with a new chip id and a full battery. It is left powered off."""
        self.set_power(False)
        self.replace_battery(self.capacity_j if self.mains else self.node.energy_j)
        self._init_hardware(self._rng)

    def fire_event(self, event: str) -> None:
        """Trigger the interrupt pin of `event`, which wakes the board from light or deep sleep."""
        if not self.powered:
            return
        self.sensors.event_counts[event] = self.sensors.count_events(event) + 1
        self._resume_tick = 0
        if self.state == "deep sleep":
            self._begin_boot()
        elif self.state == "booted":
            self._resume_agent()
        self.poll()

    def receive(self, frame: bytes) -> None:
        if agent := self.agent:
            self._received_data = len(frame) > 0 and frame[0] & 15 == frames.DATA
            if self._received_data and self.hardware and frame[3:5] == self._address_bytes:
                self._cpu.charge_round(self._scheduler.now, self._world.round_ms, is_relay=True)
            agent.on_radio(frame)
            self.poll()

    def poll(self) -> None:
        """Poll the agent, then wait or sleep for the interval that it returns."""
        now, hardware = self._scheduler.now, self.hardware
        if now != self._charged_ms and (hardware or self.node.round_j or self.harvest_w):
            self.update_ledger()
        if not (program := self.agent or self.sampler):
            return
        if now < self._blocked_until:
            self._set_alarm(self._blocked_until, self.poll)
            return
        wait_ms = program.poll()
        if hardware and self.agent:
            self._listen_cause = self.agent.purpose  # type: ignore[assignment]
            if self._radio_woke:
                self._radio_woke = False
                self.consume_energy(hardware.wake_j, self._listen_cause)
        if self.state == "off":
            return  # The poll emptied the battery.
        if self.sampler and self.sampler.needs_agent:
            self._load_agent(self.sampler.save())
            return
        clock = self.clock
        due_tick = math.floor(clock.get_local_ms(now)) + wait_ms
        if self._sleeps and not program.listening:
            if self._try_deep_sleep(program, wait_ms, due_tick):
                return
            clock.begin_sleep(now, wait_ms, is_deep=False)
        self._set_alarm(clock.to_virtual_ms(due_tick), self.poll)

    def consume_energy(self, joules: float, cause: EnergyCause, counted_j: float | None = None) -> None:
        """Draw `joules` from the battery. The board's own ledger records `counted_j`, if given."""
        if counted_j is not None:
            self._uncounted_j += joules - counted_j
        self.used_j += joules
        self.energy_j[cause] += joules
        if self.used_j >= self.capacity_j and self.powered:
            self._shut_down()
            self._wait_for_recharge()
            self._world.on_battery_empty(self)

    def update_ledger(self) -> None:
        """Add the harvest since the last call, and consume energy at the power of the current state."""
        now, hardware, state = self._scheduler.now, self.hardware, self.state
        elapsed_ms, self._charged_ms = now - self._charged_ms, now
        if self.harvest_w:
            self._store_energy(compute_harvest_j(self.harvest_w, now - elapsed_ms, now))
        if state == "off" or not elapsed_ms:
            self._discard_surplus()
            return
        if hardware and self.radio_on:
            self.radio_on_ms += elapsed_ms
            self.consume_energy(hardware.listen_w * elapsed_ms / 1000, self._listen_cause)
        elif hardware and state == "deep sleep":
            joules = self._world.conditions.deep_sleep_ua * SUPPLY_V * elapsed_ms * 1e-9
            self.consume_energy(joules, "sleep", hardware.deep_sleep_w * elapsed_ms / 1000)
        elif hardware and state != "booting":
            self.consume_energy(hardware.sleep_w * elapsed_ms / 1000, "sleep")
        if self.node.round_j:
            joules = self.node.round_j * elapsed_ms / self._world.round_ms
            self.consume_energy(joules, "processor", 0.0 if hardware else None)
        if self.harvest_w:
            self._discard_surplus()

    # The board, radio and battery interfaces of the agent.

    def ticks_ms(self) -> int:
        return self.clock.get_ticks_ms(self._scheduler.now)

    def urandom(self, size: int) -> bytes:
        return self._rng.randbytes(size)

    def handle_update(self, requests: list[bytes]) -> bytes | None:
        """Run the real updater and boot selector on `files`. The updated code is not executed."""
        self._flash.mount_littlefs()
        updater = Updater(self.files, self.firmware, _MPY_VERSION)
        reply = updater.handle_requests(requests)
        if updater.restart:
            self._scheduler.call_at(self._scheduler.now + _RESTART_MS, self._restart_if_staged)
        return reply

    def listen(self, on: bool) -> None:
        if self._scheduler.now != self._charged_ms:
            self.update_ledger()
        on = on and self.state != "off"
        if on and not self.radio_on:
            self.radio_on_since, self._radio_woke = max(self._scheduler.now, self._blocked_until), True
        self.radio_on = on
        self.clock.use_crystal(self._scheduler.now, on)

    def send(self, frame: bytes, receiver: int) -> None:
        if self.state != "off":
            kind = frame[0] & 15
            for_data = kind == frames.DATA or (kind == frames.ACK and self._received_data)
            self._world.medium.transmit(self, frame, receiver, "data" if for_data else "control")
            if self.hardware:
                self._cpu.charge_round(self._scheduler.now, self._world.round_ms, is_relay=False)

    def get_spent_j(self) -> float:
        """Return the board's own estimate: its state durations at the profile's power, not the true draw."""
        self.update_ledger()
        return self.used_j - self._uncounted_j

    # Private methods.

    def _store_energy(self, joules: float) -> None:
        """Charge the battery. The board's own ledger counts only consumption."""
        self.used_j -= joules
        self._uncounted_j -= joules

    def _discard_surplus(self) -> None:
        """Discard the harvest that neither the load nor a full battery has taken."""
        if self.used_j < 0:
            self._store_energy(self.used_j)

    def _wait_for_recharge(self) -> None:
        if self.harvest_w:
            self._set_alarm(self._scheduler.now + _RECHARGE_POLL_MS, self._restart_if_recharged)

    def _restart_if_recharged(self) -> None:
        self.update_ledger()
        if self.get_state_of_charge() < _RESTART_CHARGE:
            self._wait_for_recharge()
            return
        self.set_power(True)
        self._world.on_recharged()
        self.poll()

    def _consume_cpu_energy(self, cpu_ms: float) -> None:
        joules = self._world.conditions.processor_ma * SUPPLY_V * 1e-6 * cpu_ms
        counted_j = self.hardware.processor_w * cpu_ms / 1000 if self.hardware else None
        self.consume_energy(joules, "processor", counted_j)

    def _block_for(self, duration_ms: float) -> None:
        """Neither receive, send nor poll for `duration_ms`."""
        self._blocked_until = until_ms = max(self._blocked_until, self._scheduler.now) + duration_ms
        self.radio_on_since, self.tx_busy_until = until_ms, max(self.tx_busy_until, until_ms)

    def _on_flash_busy(self, duration_ms: float) -> None:
        if self.powered:
            self._block_for(duration_ms)
            self._consume_cpu_energy(duration_ms)

    def _on_littlefs_mount(self) -> None:
        if self.powered:
            self._block_for(LITTLEFS_MOUNT.duration_ms)
            self._consume_mount_energy()

    def _consume_mount_energy(self) -> None:
        assert self.hardware
        counted_j = self.hardware.processor_w * LITTLEFS_MOUNT.duration_ms / 1000
        self.consume_energy(LITTLEFS_MOUNT.charge_mc / 1000 * SUPPLY_V, "boot", counted_j)

    def _consume_boot_energy(self, fraction: float) -> None:
        """Consume `fraction` of the energy of a wake that starts the agent."""
        assert self.hardware and self.hardware.boot_j is not None
        joules = self._world.conditions.boot_mc / 1000 * SUPPLY_V
        self.consume_energy(fraction * joules, "boot", fraction * self.hardware.boot_j)

    def _has_trial_file(self) -> bool:
        return TRIAL_FILE in self.files.contents

    def _restart_if_staged(self) -> None:
        record = self.files.read(TRIAL_FILE)
        if self.powered and record and update.decode(record)[0] == update.STAGED:
            self.set_power(True)
            self.poll()

    def _read_sensor(self, name: str) -> float | None:
        world, now = self._world, self._scheduler.now
        if name in ("voltage", "freeram") and name not in (world.readings.names or ()):
            self._cpu.charge_round(now, world.round_ms, is_relay=False)
            volts = _EMPTY_V + (_FULL_V - _EMPTY_V) * self.get_state_of_charge()
            return _FREE_RAM_BYTES if name == "freeram" else volts
        value = world.read_value(self.node.id, name, world.get_epoch(now))
        if device := self._devices.get(name.lower()):
            self._consume_measurement_energy(device)
            self._cpu.charge_round(now, world.round_ms, is_relay=False)
        else:
            self._cpu.charge_sensor_read(now, world.round_ms)
        return value

    def _consume_measurement_energy(self, device: SensorDevice) -> None:
        now = self._scheduler.now
        if now - self._measured_ms.get(device, -math.inf) >= min(
            _SAME_MEASUREMENT_MS, self._world.round_ms / 2
        ):
            self._measured_ms[device] = now
            # A board's ledger has only the profile's states, and so lacks the sensor's own current.
            self.consume_energy(device.supply_j, "processor", 0.0 if self.hardware else None)
            if self.hardware:
                self._consume_cpu_energy(device.awake_ms)

    def _list_sensors(self) -> tuple[list[str], list[bytes]]:
        names = sorted({*(self._world.readings.names or ()), *self._devices})
        if self._devices:
            self._flash.mount_littlefs()  # The firmware reads the drivers' settings.
        return names, [encode_device(device, names) for device in self.node.sensors]

    def _init_hardware(self, rng: Random) -> None:
        self.unique_id = self._rng.randbytes(_UNIQUE_ID_BYTES)
        flash = FlashModel(self._world.conditions, self._romfs, self._on_flash_busy, self._on_littlefs_mount)
        self._flash, self.storage, self.files = flash, Storage(flash), MemoryFiles({}, flash.write_file)
        self.clock = BoardClock(self._world.conditions, self._sleeps, rng, self._scheduler.now)

    def _start_agent(self, **saved: bytes) -> None:
        if self.powered:
            self.state, world = "running", self._world
            agent = world.make_agent(self, self.address, world.key, self._sleeps, world.narrow, **saved)
            self.agent = agent if self.powered else None  # A flash write may empty the battery.

    def _shut_down(self) -> None:
        self.state, self.agent, self.radio_on, self._radio_woke = "off", None, False, False
        self.sampler, self._alarm_ms, self._rtc_memory, self._blocked_until = None, math.inf, b"", 0.0
        self.sensors.event_counts.clear()

    def _set_alarm(self, time_ms: float, action: Callable[[], None]) -> None:
        """Schedule `action` for `time_ms`, replacing the pending alarm."""
        if time_ms != self._alarm_ms:
            self._alarm_ms = time_ms
            self._scheduler.call_at(time_ms, self._on_alarm, time_ms, self.state, action)

    def _on_alarm(self, time_ms: float, state: str, action: Callable[[], None]) -> None:
        if self._alarm_ms == time_ms and self.state == state:
            self._alarm_ms = math.inf
            action()

    def _try_deep_sleep(self, program: Agent | Sampler, wait_ms: int, due_tick: int) -> bool:
        hardware = self.hardware
        if not (hardware and hardware.boot_j is not None):
            return False
        # Every sleep ends early enough for a wake that starts the agent.
        lead_ms = hardware.boot_ms + self._get_trial_mount_ms() + BOOT_MARGIN_MS
        max_bytes = self._world.conditions.rtc_bytes - _RUNTIME_RTC_BYTES
        if wait_ms <= lead_ms or (saved := program.suspend(wait_ms, max_bytes)) is None:
            return False
        if len(saved) > max_bytes:
            raise OverflowError(f"mote {self.node.id} saved {len(saved)} bytes; the RTC limit is {max_bytes}")
        self.state, self.agent, self.sampler, self._alarm_ms = "deep sleep", None, None, math.inf
        self._rtc_memory, self._resume_tick = bytes(saved), due_tick
        self.clock.begin_sleep(self._scheduler.now, wait_ms - lead_ms, is_deep=True)
        self._set_alarm(self.clock.to_virtual_ms(due_tick - lead_ms), self._begin_boot)
        self._flash.on_deep_sleep(len(self.storage.files.get(TABLE_FILE, b"")), self._is_on_trial)
        return True

    def _get_trial_mount_ms(self) -> float:
        """Return the time that a wake from ROMFS adds to pass through main.py, for an update on trial."""
        return LITTLEFS_MOUNT.duration_ms if self._romfs and self._is_on_trial else 0.0

    def _get_agent_load_ms(self) -> float:
        """Return the part of `Conditions.boot_ms` that a wake that only samples omits."""
        wake, sample_wake = compute_wake_cost(self._romfs), compute_wake_cost(self._romfs, sample_only=True)
        return self._world.conditions.boot_ms * (1 - sample_wake.duration_ms / wake.duration_ms)

    def _begin_boot(self) -> None:
        """Start a boot. The tick counter advances by the nominal boot time, whatever the actual duration."""
        self.update_ledger()
        conditions, now = self._world.conditions, self._scheduler.now
        if not (self.powered and self.hardware):
            return
        is_sample_only, mount_ms = self._rtc_memory[:1] == bytes((SAMPLE_ONLY,)), self._get_trial_mount_ms()
        self.state, self._alarm_ms, self._is_on_trial = "booting", math.inf, self._has_trial_file()
        nominal_ms = conditions.boot_ms + mount_ms - (self._get_agent_load_ms() if is_sample_only else 0)
        booted_ms = self.clock.get_local_ms(now) + nominal_ms
        duration_ms = max(0.0, nominal_ms + self._rng.uniform(-1, 1) * conditions.boot_jitter_ms)
        self._set_alarm(now + duration_ms, lambda: self._end_boot(booted_ms, is_sample_only))
        self._consume_boot_energy(self.hardware.sample_boot_ratio if is_sample_only else 1.0)
        if mount_ms:
            self._consume_mount_energy()

    def _end_boot(self, local_ms: float, is_sample_only: bool) -> None:
        self.update_ledger()
        if not self.powered:
            return
        now = self._scheduler.now
        self.clock.set_local_ms(now, local_ms)
        if is_sample_only:
            self.state = "sampling"
            self.sampler = Sampler(self, self.address, self._world.narrow, self._rtc_memory)
            self.poll()
        else:
            self.state = "booted"
            self._set_alarm(max(now, self.clock.to_virtual_ms(self._resume_tick)), self._resume_agent)

    def _load_agent(self, saved: bytes) -> None:
        """Load the code that a wake that only samples has omitted, and then start the agent from `saved`."""
        assert self.hardware
        self.state, self.sampler, self._rtc_memory, self._alarm_ms = "booting", None, saved, math.inf
        self._set_alarm(self._scheduler.now + self._get_agent_load_ms(), self._resume_agent)
        self._consume_boot_energy(1 - self.hardware.sample_boot_ratio)

    def _resume_agent(self) -> None:
        self.update_ledger()
        if self.powered:
            self._alarm_ms = math.inf
            self._start_agent(saved=self._rtc_memory)
            self.poll()
