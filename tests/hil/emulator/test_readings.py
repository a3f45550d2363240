"""Recorded and synthetic readings."""

import re
import statistics

import pytest

from controller.errors import InputError
from controller.log_import.reader import read_readings
from controller.network.random_networks import make_random_network
from hil.emulator.readings import SyntheticReadings

NETWORK = make_random_network(3, 10, None, seed=0)


def get_all_values(readings):
    cells = [(node, name, i) for node in (1, 2, 3) for name in readings.names for i in range(-1, 6)]
    return {cell: readings.get_value(*cell) for cell in cells if readings.get_value(*cell) is not None}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("epoch,nodeid,t\n999,2,-1.5\n1000,2,\n1002,2,1234\n1000,3,18.625\n", None),
        ("Log\n\nT (°C);Mote;Round\n18,625;3;1.000\n1.234;2;1.002\n\u22121,5;2;999\nNULL;2;1.000", None),
        ('date,seq,node,t\n1 May,999,2,-1.5\n1 May,"1,002",2,"1,234"\n1 May,"1,000",3,18.625', None),
        ("2 999 x -1,5\n2 1\xa0002 x 1234\n3 1\xa0000 x 18,625\n2 999 x -1,5", ["node", "seq", "-", "T"]),
        ("a,b,c\n999,2,-1.5\n1002,2,1234\n1000,3,18.625", ["epoch,nodeid,t"]),
    ],
)
def test_log_formats_yield_same_readings_and_nulls(write_file, text, columns):
    readings = read_readings(write_file(text), NETWORK, columns)
    assert get_all_values(readings) == {(2, "t", 0): -1.5, (2, "t", 3): 1234, (3, "t", 1): 18.625}
    assert readings.rounds == 4
    assert readings.get_value(2, "other", 0) is None


def test_large_epoch_gap_is_stored_sparsely(write_file):
    readings = read_readings(write_file("epoch,nodeid,t\n0,2,1\n1,2,2\n999999999999,2,3"), NETWORK)
    assert [readings.get_value(2, "t", i) for i in (1, 2, 999_999_999_999)] == [2, None, 3]


def test_assumptions_produce_notices(write_file):
    text = "epoch;nodeid;t;day;rh;spare\n0;2;1,5;Mon;40%\n10;2;1.234;Tue;41%"
    notices = "\n".join(read_readings(write_file(text), NETWORK).notices)
    for expected in (
        "day ('Mon')",
        "rh stays in percent",
        "read as 1234",
        "steps of about 10",
        "mote 3",
        "'spare'",
    ):
        assert expected in notices


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("0,2,1.5", None, "no header; name them in order with --columns"),
        ("epoch,nodeid,t\n0,2,1\n0,9,1", None, "line 3, column nodeid: unknown mote '9'"),
        ("epoch,nodeid,t\n0,2,nan", None, "line 2, column t: 'nan' is not a finite number"),
        ("epoch,nodeid,t\n0,2,1\n1,2,1_0", None, "line 3, column t: '1_0' is not a number"),
        ("epoch,nodeid,t\n0,2,1e39", None, "exceeds the largest value on a mote"),
        ("epoch,nodeid,t\n0.5,2,1", None, "line 2, column epoch: an epoch is a whole number"),
        (
            "epoch,nodeid,t\n7,2,1\n8,2,1\n7,2,2",
            None,
            "line 4: mote 2 has other readings for epoch 7 on line 2",
        ),
        ("epoch nodeid t h\n0 2 1 1\n1 2 1", None, "line 3: 3 of 4 values"),
        ("epoch,nodeid,t\n", None, "no rows"),
        (
            "epoch,nodeid,t\n0,2,21 C",
            None,
            "no column of readings; skipped as non-numeric: t ('21 C')",
        ),
        ("0 2 1", ["when", "nodeid", "t"], "--columns: no column epoch"),
        ("0 2 1", ["epoch", "nodeid", "t", "h"], "3 columns, but --columns names 4"),
        ("nodeid,epoch,t\n2,3,1", ["epoch", "nodeid", "t"], "in another order"),
    ],
)
def test_log_error_includes_location(write_file, text, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_readings(write_file(text), NETWORK, columns)


def test_synthetic_values_are_independent_of_call_order():
    cells = [(node, name, i) for node in (2, "door") for name in ("temperature", "zeta") for i in range(20)]
    first, second, reseeded = SyntheticReadings(1), SyntheticReadings(1), SyntheticReadings(2)
    values = [first.get_value(*cell) for cell in cells]
    assert values == [second.get_value(*cell) for cell in reversed(cells)][::-1]
    assert values != [reseeded.get_value(*cell) for cell in cells]
    assert values[:20] != values[40:60]


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("temperature", 10, 35),
        ("humidity", 0, 100),
        ("light", 0, 2000),
        ("pressure", 95e3, 105e3),
        ("voltage", 2, 3.3),
    ],
)
def test_synthetic_values_are_in_range_and_vary(name, low, high):
    values = [SyntheticReadings(0).get_value(node, name, i) for node in range(10) for i in range(0, 2880, 97)]
    assert low <= min(values) and max(values) <= high
    assert statistics.stdev(values) > 0.01
