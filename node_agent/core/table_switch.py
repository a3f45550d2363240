"""Activates a table in all layers, at its switch time or when the clock is first set."""

from node_agent.core.rounds import Round
from node_agent.overlays import evict_overlays
from protocol import config, overlay
from protocol.clock import NEVER

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.layers import Layers
    from protocol.table import Table


def apply_table(agent: "Layers", table: "Table") -> None:
    agent.mac.set_superframe(table.superframe, table.row.rx_on_when_idle)
    agent.attachment.set_table(table)


@overlay("clock")
def start_stored_table(agent: "Layers") -> None:
    """Once the clock is set, run the stored table that is active at that time."""
    tables, now, lifetime_ms = agent.tables, agent.clock.now, agent.mac.superframe.packet_lifetime_ms
    if tables.switch_ms is not None and not 0 < tables.switch_ms - now < lifetime_ms:
        tables.activate_next()
    if tables.current:
        apply_table(agent, tables.current)
        agent.scheduler.start(tables.current, now + 1)
        if agent.board.uplink:
            agent.beacons.set_has_route(True)


def poll_switch(agent: "Layers") -> int:
    """Switch tables if that is due; otherwise return the time of the switch."""
    clock, mac, switch_ms = agent.clock, agent.mac, agent.tables.get_switch_ms()
    if clock.now < switch_ms:
        # Stay awake to relay the tables of other motes.
        if not (agent.tables.current or mac.superframe.active_ms) and mac.is_awake():
            mac.keep_awake_until(min(clock.to_local(switch_ms), clock.local + config.FORMATION_MS))
        return switch_ms
    if agent.scheduler.is_idle():
        evict_overlays()
        _switch_table(agent, switch_ms)
        evict_overlays()
        agent.reporter.schedule_report()
    return NEVER


@overlay("tables")
def _switch_table(agent: "Layers", switch_ms: int) -> None:
    if not (agent.tables.current or agent.survey.is_active()):
        agent.mac.allow_sleep()
    previous, table = agent.tables.current, agent.tables.activate_next()
    if previous:
        _open_ended_batches(agent, previous, table)
    apply_table(agent, table)
    agent.mac.neighbours.reset_failure_counts()
    agent.attachment.on_table_switch(table)
    if agent.board.uplink:
        agent.beacons.set_has_route(True)
    agent.scheduler.start(table, max(switch_ms, agent.clock.now - table.superframe.active_ms // 8))


@overlay("tables")
def _open_ended_batches(agent: "Layers", previous: "Table", table: "Table") -> None:
    """Open the unsent rounds of the jobs that `table` does not continue, so that the switch forwards them."""
    continued = [(job.row.tag, job.row.first_round, job.row.batch) for job in table.jobs]
    slotframe_ms = previous.superframe.slotframe_ms
    for job in previous.jobs:
        row = job.row
        last = Round(job, (agent.scheduler.slotframe - 1) // row.period)
        if not (last.has_slots or (row.tag, row.first_round, row.batch) in continued):
            last.open_batch(agent.buffers, last.list_tx_rounds(), slotframe_ms)
