"""Integer weights."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.planning.lifetime import round_to_weights
from controller.planning.problem import Demand
from controller.planning.strategies import make_plan
from protocol.shares import MAX_TOTAL
from testing.lp_references import make_network, make_problem


@pytest.mark.parametrize(
    ("shares", "tolerance", "weights"),
    [
        ([0.25, 0.5, 0.25], 0.0, [1, 2, 1]),
        ([2 / 7, 5 / 7], 0.0, [2, 5]),
        ([0.667, 0.333], 1e-3, [2, 1]),
        ([1 - 1e-9, 1e-9], 0.0, [1, 0]),
        ([1 / math.pi, 1 - 1 / math.pi], 1e-7, [113, 242]),
    ],
)
def test_weights_have_minimum_total_within_tolerance(shares, tolerance, weights):
    assert round_to_weights(np.array(shares), tolerance).tolist() == weights


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=40), st.sampled_from([0.0, 1e-3, 0.1, 1.0]))
def test_weights_fit_encoding_and_approximate_shares(amounts, tolerance):
    shares = np.array(amounts) / sum(amounts)
    weights = round_to_weights(shares, tolerance)
    assert 0 < weights.sum() <= MAX_TOTAL
    assert math.gcd(*weights.tolist()) == 1
    assert np.abs(weights / weights.sum() - shares).max() <= max(tolerance, len(shares) / MAX_TOTAL)


def test_plan_weights_are_descending_and_minimal():
    network = make_network("0-1 0-2 0-3 1-4 2-4 3-4", {1: 0.1, 2: 0.3, 3: 0.2})
    plan = make_plan(make_problem(network, (Demand(4, 0, 1),)))
    (choice,) = plan.jobs[0].choices
    assert [(v.weight, v.routes[0].nodes[1]) for v in choice.variants] == [(3, 2), (2, 3), (1, 1)]
    assert plan.lifetime_rounds == 6000


@pytest.mark.parametrize("packets", [0.7, 3.5, 40.5])
def test_rounding_respects_nearly_empty_relay_battery(packets):
    network = make_network("0-1 0-2 1-3 2-3", {1: packets * 100e-6, 2: 0.1})
    plan = make_plan(make_problem(network, (Demand(3, 0, 1),)))
    assert plan.lifetime_rounds == 1000 + int(packets)
