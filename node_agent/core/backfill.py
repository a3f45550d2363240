"""Serves the controller's `Backfill` request from the reading log, a few frames in each uplink slotframe."""

from protocol import config, overlay, series
from protocol.messages import Backfill, Backlog
from protocol.packets import UpPacket
from protocol.wire import FormatError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_agent.core.layers import Layers


@overlay("backfill")
def send_backlog(agent: "Layers", transfer: "list[Any]") -> None:
    """Queue the next messages. `transfer` is the local time at which they are due, the encoded remainder of
    the request, and a cursor into the log. It is cleared when the request is complete.
    """
    try:
        request = Backfill.decode(transfer[1])
    except FormatError:
        transfer.clear()
        return
    mac, log = agent.mac, agent.log
    spans, stride = list(request.spans), request.stride
    values = log.iter_values(
        request.tag, request.channel, request.first_round, spans[0], request.period_ms, transfer[2]
    )
    dropped_until_s = log.get_dropped_until_s()
    number, value, free_bytes = -1, b"", request.frame_count * request.frame_bytes
    request.slotframes -= 1
    while spans and free_bytes > 0:
        message = Backlog(tag=request.tag, channel=request.channel, first_round=request.first_round)
        message.start = spans[0]
        data: list[Any] = [b"", b"", 0]
        end = min(spans[1], spans[0] + config.BACKLOG_ROUNDS * stride)
        while spans[0] < end:
            while number < spans[0]:
                try:
                    number, value = next(values)
                except StopIteration:
                    number = spans[-1]
            extended = data[:]
            series.append_value(extended, value if number == spans[0] else b"")
            if data[0] and len(extended[0]) > request.frame_bytes:
                break
            data, spans[0] = extended, spans[0] + stride
        is_span_complete = spans[0] >= spans[1]
        free_bytes -= len(data[0]) + config.PACKET_OVERHEAD_BYTES if is_span_complete else request.frame_bytes
        spans = spans[2 * is_span_complete :]
        message.series, message.dropped_until_s = data[0], dropped_until_s
        message.last = not spans or (free_bytes <= 0 and request.slotframes <= 0)
        agent.forwarder.send_up([UpPacket(mac.address, message.pack())], urgent=mac.is_awake())
    request.spans = spans
    due_ms = agent.clock.local + mac.superframe.get_uplink_ms() - mac.superframe.slotframe_ms // 2
    transfer[:] = [due_ms, request.encode(), transfer[2]] if spans and request.slotframes > 0 else []
