"""Handlers of the controller's messages to one node."""

from protocol import config, messages, overlay
from protocol.superframe import Superframe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.core.layers import Layers


@overlay("control")
def handle_command(agent: "Layers", kind: int, record: bytes) -> None:
    board, reporter = agent.board, agent.reporter
    if kind == messages.TableChunk.KIND:
        chunk = messages.TableChunk.decode(record)
        if chunk.install_id in (0, reporter.install_id):
            agent.tables.receive_chunk(chunk)
        if chunk.last:
            reporter.request_report()
    elif kind == messages.Ping.KIND:
        ping = messages.Ping.decode(record)
        if ping.resend:
            agent.buffers.reset_deltas()
        if ping.probe:
            agent.survey.probe_link(ping.probe - 1)
        if ping.outage_s:
            agent.scanner.hold_windows(1000 * ping.outage_s, 1000 * ping.listen_s, ping.shift_ms)
        if ping.describe:
            describe_node(agent)
        reporter.request_report()
    elif kind == messages.Listen.KIND:
        listen = messages.Listen.decode(record)
        agent.mac.schedule_listen(listen.start_ms, min(listen.duration_ms, config.MAX_LISTEN_MS))
        reporter.request_report()
    elif kind == messages.AddressConflict.KIND:
        if messages.AddressConflict.decode(record).install_id == reporter.install_id and not board.uplink:
            agent.attachment.on_address_conflict()
            agent.mac.allow_sleep()
    elif kind == messages.Update.KIND:
        agent.queue_update_request(messages.Update.decode(record).payload)
    elif kind == messages.BACKFILL_KIND:
        agent.start_backfill(record)
    elif board.uplink and kind == messages.Announce.KIND:
        announce = messages.Announce.decode(record)
        if not agent.tables.current:
            agent.mac.set_superframe(Superframe.decode(announce.superframe))
            agent.beacons.set_has_route(True)
            if agent.mac.superframe.permit_join:
                agent.beacons.start_burst()
        if announce.rediscovery:
            agent.beacons.start_rediscovery(forced=True)
            describe_node(agent)
        reporter.request_report()


@overlay("control")
def describe_node(agent: "Layers") -> None:
    """Send the board's description and its stored survey result, and request a report."""
    agent.reporter.send_description()
    agent.reporter.send_survey(agent.survey.load_result() or messages.SurveyResult())
    agent.reporter.request_report()
