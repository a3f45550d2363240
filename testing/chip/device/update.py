"""Boots the flashed files, and hands the controller's recorded update requests to the running firmware."""

import time

import power_on

_BURST_INDEX = 6
_DELAY_MS = 200  # No request can arrive before the agent has polled and listened.


def _read_burst(file):
    """Only the last request of a burst has a burst number."""
    burst = []
    while not (burst and burst[-1][_BURST_INDEX]) and (size := file.read(1)):
        burst.append(file.read(size[0]))
    return burst


def main(request):
    requests, replies = open("/tools/requests", "rb"), [b""]  # noqa: SIM115

    def create_agent(agent_class, board, *args, **kwargs):
        step, start_ms = board.step, time.elapsed_ms + _DELAY_MS

        def deliver_and_step(agent, *args, **kwargs):
            if time.elapsed_ms >= start_ms and (burst := _read_burst(requests)):
                replies[0] = board.handle_update(burst) or replies[0]
                step(agent, 10, deep_sleep=False)
            else:
                step(agent, *args, **kwargs)

        board.step = deliver_and_step
        return agent_class(board, *args, **kwargs)

    power_on.intercept_agent(create_agent)
    return power_on.main(request) | {"last_reply": replies[0].hex()}
