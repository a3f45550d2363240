"""The queries of a chaos schedule, each with its SQLite equivalent, and the readings of the sensors."""

from typing import NamedTuple

from controller.errors import InputError
from controller.query import compile_query
from testing.sql_oracle.generator import CURRENT_ROUND, SENSORS, Case, QueryGenerator, generate_readings

PERIOD_MS = 30_000
"""A tick is one such period of virtual time, which no clock step affects."""
STAMP_MODULUS = 1009
EVENT_NAME = "door"
SENSOR_NAMES = ("bit", "stamp", *SENSORS)
_CYCLE_TICKS = 211
_FORMS = (
    *["make_case"] * 4,
    "make_plain_case",
    "make_join_case",
    "make_window_case",
    "make_delta_case",
    "make_group_window_case",
    "make_aggregate_history_case",
    "event",
)


class ChaosQuery(NamedTuple):
    text: str
    case: Case
    period_ticks: int = 1
    is_triggered: bool = False
    """Whether a mote has a row only in the round after an event."""


def _make_stamped_query(select, period_ticks):
    text = f"{select} SAMPLE PERIOD {period_ticks * PERIOD_MS // 1000}s"
    return ChaosQuery(text, Case(text, f"{CURRENT_ROUND} {select}"), period_ticks)


SUMS = _make_stamped_query("SELECT SUM(bit), COUNT(*), SUM(stamp) FROM sensors", 1)
ROWS = _make_stamped_query("SELECT nodeid, stamp, stamp / 3.0, stamp / 7.0, stamp / 9.0 FROM sensors", 2)


def compute_stamp(node, tick):
    return (node * 7919 + tick * 104_729) % STAMP_MODULUS


class ChaosReadings:
    """`bit` identifies the mote of a reading, and `stamp` its tick. The other sensors are random."""

    names = frozenset(SENSOR_NAMES)

    def __init__(self, seed, motes):
        self._values = generate_readings(seed, motes, _CYCLE_TICKS)

    def get_value(self, node, name, tick):
        if name in SENSORS:
            return self._values[tick % _CYCLE_TICKS, node, name]
        return float(1 << node if name == "bit" else compute_stamp(node, tick))


def draw_query(rng, network, others):
    """Return a random query that compiles for `network`, and creates nothing if one of `others` does."""
    while True:
        generator, form = QueryGenerator(rng.randrange(10**9)), rng.choice(_FORMS)
        case = getattr(generator, "make_plain_case" if form == "event" else form)()
        text = f"ON EVENT {EVENT_NAME}: " * (form == "event") + case.sql
        text += generator.make_timing_clauses(case.stride) if rng.random() < 0.6 else ""
        if "CREATE" in text and any("CREATE" in other.text for other in others):
            continue
        try:
            compile_query(text, network)
        except InputError:  # It may be too large for the radio's frames.
            continue
        return ChaosQuery(text, case, is_triggered=form == "event")
