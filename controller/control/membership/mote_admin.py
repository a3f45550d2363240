"""Administrative operations on the motes of a running network."""

import math
import re
from collections.abc import Mapping

from controller.control.context import ControlContext
from controller.control.messaging.requests import Request
from controller.control.model import events
from controller.control.model.mote import Mote
from controller.durations import format_duration
from controller.errors import InputError
from protocol.config import SOLICIT_MS
from protocol.messages import Listen

MAX_JOIN_WINDOW_MS = 3_600_000
MIN_JOIN_WINDOW_MS = 2 * SOLICIT_MS
"""A joining mote solicits twice within this time."""


class JoinWindowRequest(Request):
    """Tells a mote when to listen for joining motes."""

    fast_retry = True


class MoteAdmin:
    """Edits motes. Callers must validate the values as for a network file."""

    def __init__(self, context: ControlContext) -> None:
        self._context, self._topology, self._bus = context, context.topology, context.bus

    def edit_mote(
        self,
        mote: Mote,
        name: str | None = None,
        attributes: Mapping[str, int | float | str | None] | None = None,
        position: tuple[float, float] | None = None,
        harvest_w: float | None = None,
    ) -> None:
        """Apply edits, which override the settings file. An attribute whose value is None is removed."""
        previous = mote.node
        if harvest_w and (mote.gateway or math.isinf(previous.energy_j)):
            raise InputError(f"{previous.id} is on mains power, and has no battery for harvest_w to charge")
        if name is not None:
            # A number other than its own address would be read as another mote's.
            new_id = int(name) if re.fullmatch(r"[0-9]{1,9}", name) else name
            if isinstance(new_id, int) and new_id != mote.address:
                raise InputError(f"a number cannot be a name: to change its id, flash it with --id {new_id}")
            if self._topology.addresses.get(new_id, mote.address) != mote.address:
                raise InputError(f"another mote is named {name} already")
            mote.edits["name"] = new_id
        if attributes:
            mote.edits["attributes"] = {**mote.edits.get("attributes", {}), **attributes}
        if position:
            mote.edits["position"] = list(position)
        if harvest_w is not None:
            mote.battery.set_drain(self._context.now, mote.battery.drain_w)  # The old harvest ends now.
            mote.edits["harvest_w"] = harvest_w
        self._topology.refresh_node(mote)
        if mote.node != previous:
            change = f"is now named {mote.node.id}" if mote.node.id != previous.id else "was edited"
            self._bus.publish(events.StateChanged("edited", f"mote {previous.id} {change}", mote.node.id))
            self._bus.publish(events.ReplanRequired(f"mote {previous.id} {change}"))

    def reset_battery(self, mote: Mote) -> None:
        if mote.gateway or math.isinf(mote.node.energy_j):
            raise InputError(f"{mote.node.id} is on mains power, and has no battery to change")
        mote.battery.on_replaced(self._context.now)
        text = f"the battery of mote {mote.node.id} was changed"
        self._bus.publish(events.BatteryReplaced(mote))
        self._bus.publish(events.StateChanged("battery", text, mote.node.id))
        self._bus.publish(events.ReplanSuggested(text, urgent=True))

    def forget_mote(self, mote: Mote) -> None:
        """Remove `mote`. If it is heard again, it joins as a new mote."""
        if self._context.settings.known_network:
            raise InputError(f"{mote.node.id} is listed in the network file: remove it there")
        if mote.gateway and mote.alive:
            raise InputError(f"gateway {mote.node.id} still answers: unplug it first")
        self._context.dispatcher.cancel_requests(mote.address)
        self._topology.remove_mote(mote)
        self._bus.publish(events.StateChanged("forgotten", f"{mote.label} was forgotten", mote.node.id))
        self._bus.publish(events.MoteForgotten(mote))

    def open_join_window(self, span_ms: int) -> int:
        """Make all motes listen for `span_ms`, so that joining needs no beacon. Return the start time."""
        if not MIN_JOIN_WINDOW_MS <= span_ms <= MAX_JOIN_WINDOW_MS:
            limits = f"{format_duration(MIN_JOIN_WINDOW_MS)} to {format_duration(MAX_JOIN_WINDOW_MS)}"
            raise InputError(f"the network can be opened for {limits}")
        now, router, motes = self._context.now, self._context.router, self._topology.motes.values()
        sleeping = [mote for mote in motes if mote.alive and not self._topology.is_rx_on_when_idle(mote)]
        arrivals = (route.arrival_ms for mote in sleeping if (route := router.find_route(mote.address, now)))
        from_ms = max(arrivals, default=now) + self._context.superframe.active_ms * bool(sleeping)
        for mote in sleeping:
            request = JoinWindowRequest(Listen(start_ms=from_ms, duration_ms=span_ms))
            self._context.dispatcher.send(mote.address, request)
        start = f"in {format_duration((from_ms - now) // 1000 * 1000)}" if from_ms - now >= 1000 else "now"
        text = f"the network opens for joining {start}, for {format_duration(span_ms)}"
        self._bus.publish(events.Notification("joining", text))
        return from_ms
