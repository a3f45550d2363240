"""The controller's record of a mote. Each part has one writing module, which its docstring names."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from controller.control import tuning
from controller.control.model.battery import BatteryEstimate
from controller.network.model import Node
from controller.network.sensors import SensorDevice


class LivenessState(Enum):
    """A mote is SUSPECTED from its first missed slot until it is heard again or times out."""

    ALIVE = auto()
    SUSPECTED = auto()
    DEAD = auto()


@dataclass
class Liveness:
    """Whether and when a mote was heard. Written by membership/failure_detector.py."""

    status: LivenessState = LivenessState.ALIVE
    last_heard_ms: int = 0
    last_sample_ms: int = 0  # Sampling time of its newest reading.
    suspected_ms: int = 0  # Time of its first missed slot if SUSPECTED, otherwise 0.
    died_ms: int = 0
    retained_until_ms: int = 0  # Until then a dead mote keeps a slot in new plans: it may only be detached.


@dataclass
class FlapStatus:
    """A mote's recent deaths and restarts. Written by membership/flap_damping.py."""

    times_ms: list[int] = field(default_factory=list)
    damped: bool = False  # It is flapping, so it stays in plans, dead or alive, and does not relay.


@dataclass
class BoardInfo:
    """The board's description of itself. Written by membership/report_handler.py."""

    install_id: int = 0  # Generated randomly when it was flashed; 0 if unknown.
    chip_id: str = ""  # Hexadecimal.
    firmware: int = 0  # 0 until it is described.
    profile: str = ""
    sensors: list[str] = field(default_factory=list)
    mains: bool = False
    sensor_costs: list[SensorDevice] = field(default_factory=list)


@dataclass
class LastReport:
    """The counters of a mote's last report. Written by membership/report_handler.py."""

    boot_count: int = 0
    serial: int = 0
    received_ms: int = 0
    turnaround_ms: int = 0
    rejected_count: int = 0


@dataclass
class AttachmentStatus:
    """Through which parent and when a mote is reachable. Written by membership/report_handler.py."""

    preferred_parent: int | None = None
    is_temp_child: bool = False
    awake_until_ms: int = 0
    reply_wait_until_ms: int = 0  # Until then it listens for the reply to a joining mote's relayed report.


@dataclass
class TableStatus:
    """The table that a mote last reported. Written by plans/rollout.py."""

    digest: int = 0
    installing: bool = False  # It had one of this controller's tables when a newer one was sent.


@dataclass
class Mote:
    """One node, which may be a gateway. Written by model/topology.py, unless a field names its writer."""

    address: int
    node: Node
    battery: BatteryEstimate
    gateway: bool = False
    liveness: Liveness = field(default_factory=Liveness)
    flaps: FlapStatus = field(default_factory=FlapStatus)
    board: BoardInfo = field(default_factory=BoardInfo)
    report: LastReport = field(default_factory=LastReport)
    attachment: AttachmentStatus = field(default_factory=AttachmentStatus)
    table: TableStatus = field(default_factory=TableStatus)
    edits: dict[str, Any] = field(default_factory=dict)
    """The name, position, attributes and harvest set on the daemon. Written by membership/mote_admin.py."""
    updating_ms: int = 0
    """When a firmware update, which restarts it, was last in progress. Written by firmware_updates.py."""

    @property
    def alive(self) -> bool:
        return self.liveness.status is not LivenessState.DEAD

    @property
    def suspected(self) -> bool:
        return self.liveness.status is LivenessState.SUSPECTED

    @property
    def label(self) -> str:
        """Its role and id, for messages."""
        return f"{'gateway' if self.gateway else 'mote'} {self.node.id}"

    def can_backfill(self, now: int) -> bool:
        """Return whether it has been heard, and is alive or died less than `BACKFILL_HORIZON_MS` ago."""
        is_recent = self.alive or now < self.liveness.died_ms + tuning.BACKFILL_HORIZON_MS
        return is_recent and bool(self.liveness.last_heard_ms)
