"""Virtual time. Ticks have 30 bits, as on a board, and restart just below the wrap at each boot."""

_PERIOD_MASK = (1 << 30) - 1
_FIRST_TICKS = _PERIOD_MASK - 499
elapsed_ms = 0
scheduled = []
"""Pairs of a time in ms and a callback, in time order."""
_ticks = _FIRST_TICKS


def sleep_ms(ms):
    assert type(ms) is int
    if scheduled:
        run_for(max(ms, 0), None)
    elif ms > 0:
        _advance_ms(ms)


def run_for(ms, until):
    """Advance the time by `ms`, running callbacks. Return True if `until()` ended it early."""
    end = elapsed_ms + ms
    while not (until and until()):
        if not scheduled or scheduled[0][0] > end:
            _advance_ms(end - elapsed_ms)
            return False
        time_ms, callback = scheduled.pop(0)
        _advance_ms(max(0, time_ms - elapsed_ms))
        callback()
    return True


def _advance_ms(ms):
    global elapsed_ms, _ticks
    elapsed_ms += ms
    _ticks = (_ticks + ms) & _PERIOD_MASK


def restart_ticks():
    global _ticks
    _ticks = _FIRST_TICKS


def ticks_ms():
    return _ticks


def ticks_diff(later, earlier):
    difference = (later - earlier) & _PERIOD_MASK
    return difference if difference < 1 << 29 else difference - _PERIOD_MASK - 1


def time():
    return time_ns() // 1_000_000_000


def time_ns():
    return (800_000_000_000 + elapsed_ms) * 1_000_000
