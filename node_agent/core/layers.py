"""The layers of an agent, as `commands` and `table_switch` use them. Only type checkers import this file."""

from typing import Protocol

from node_agent.board import Board
from node_agent.core.attachment import Attachment
from node_agent.core.beacons import BeaconSender
from node_agent.core.forwarder import Forwarder
from node_agent.core.link_survey import LinkSurvey
from node_agent.core.mac import Mac
from node_agent.core.reading_log import ReadingLog
from node_agent.core.reporter import Reporter
from node_agent.core.round_buffers import RoundBuffers
from node_agent.core.scanner import Scanner
from node_agent.core.slot_scheduler import SlotScheduler
from node_agent.core.table_store import TableStore
from protocol.clock import Clock


class Layers(Protocol):
    """`Agent` implements this."""

    board: Board
    clock: Clock
    mac: Mac
    forwarder: Forwarder
    beacons: BeaconSender
    survey: LinkSurvey
    scanner: Scanner
    attachment: Attachment
    buffers: RoundBuffers
    log: ReadingLog
    scheduler: SlotScheduler
    tables: TableStore
    reporter: Reporter

    def queue_update_request(self, request: bytes) -> None: ...

    def start_backfill(self, request: bytes) -> None: ...
