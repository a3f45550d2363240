"""The workloads and outages of `python -m benchmarks field`."""

import math
from dataclasses import replace

import pytest

from controller.query import compile_query
from testing import field_outages
from testing.field_outages import OutageCase, measure_outage, plan_outage
from testing.field_sites import FieldCase, make_site
from testing.field_workloads import WORKLOAD_PERIODS_S, FieldReadings, list_queries

ONE_HOP_ROWS = FieldCase("one-hop", "esp32-c3", 300, workload="rows")


@pytest.mark.parametrize(("workload", "period_s"), WORKLOAD_PERIODS_S.items())
def test_workload_has_its_sources_on_the_mesh(workload, period_s):
    network, _ = make_site(FieldCase("mesh", "esp32-c3", period_s), 301)
    queries = [compile_query(sql, network) for sql in list_queries(workload, network, period_s)]
    expected = {"subset": [4], "join": [2], "mixed": [20, 20]}.get(workload, [20])
    assert [query.expected for query in queries] == expected


def test_alarm_filter_passes_one_reading_in_a_thousand():
    readings = FieldReadings(1)
    values = [readings.get_value(node, "risk", number) for node in range(20) for number in range(2500)]
    assert sum(value >= 999 for value in values) == pytest.approx(50, abs=20)


@pytest.mark.parametrize(
    ("duration_s", "period_s", "interval_rounds", "limit"),
    [(3600, 300, 1, 10), (259_200, 300, 1, 173), (3600, 60, 60, 69), (3600, 86_400, 1, 10)],
)
def test_outage_covers_a_round_and_leaves_time_to_rejoin(duration_s, period_s, interval_rounds, limit):
    schedule = plan_outage(duration_s, period_s, interval_rounds)
    assert (schedule.end - schedule.start) * period_s == pytest.approx(duration_s)
    assert math.ceil(schedule.start) < schedule.end
    assert schedule.rejoin_limit == limit < schedule.round_count - schedule.end


def test_stopped_host_costs_one_hop_motes_their_usual_energy():
    result = measure_outage(OutageCase(ONE_HOP_ROWS, "host", "1h"), 301)
    assert result.delivered == 1 and result.rejoin_rounds <= 2
    assert result.budget_j - 0.01 * 27_000 == pytest.approx(1.5 * result.spent_j, rel=0.25)


def test_mote_that_stays_cut_off_is_never_back(monkeypatch):
    list_events = field_outages.list_outage_events
    monkeypatch.setattr(
        field_outages,
        "list_outage_events",
        lambda *args: [{**event, "for": 1000} for event in list_events(*args)],
    )
    result = measure_outage(OutageCase(replace(ONE_HOP_ROWS, workload="average"), "mote", "1h"), 301)
    assert result.rejoin_rounds == math.inf
    assert result.delivered == pytest.approx(1 - (95 - 72) / (4 * 95))  # Cut from round 72 of 95.
