"""Selectivity of a leaf: System R's estimates (Selinger et al., 1979), corrected by observation."""

import math
from dataclasses import dataclass

from controller.query.operators.stage import Stage
from controller.query.semantics.expressions import Expr
from protocol.operators import EVENT, STORE

EQUAL = 1 / 10
RANGE = 1 / 3
MAX_IN_LIST = 1 / 2
NOT_NULL = 0.95
"""Sensors seldom fail."""
CHANGE = 1 / 10
EVENTS_PER_ROUND = 1 / 100

PPM = 1_000_000
"""Observed selectivities are stored as integers, in parts per million."""
MIN_PPM = 100
EVIDENCE_ROWS = 20
"""An estimate is not revised until this many rows have been observed or expected."""
TOLERATED_RATIO = 2
"""An estimate that is wrong by a smaller factor does not justify replanning."""


def get_selectivity_key(vertex_id: str) -> str:
    return f"{vertex_id}: rows per million"


def _estimate_condition(condition: Expr) -> float:
    fractions = map(_estimate_condition, condition.args)
    match condition.op:
        case "constant":
            return float(bool(condition.value))
        case "and":
            return math.prod(fractions)
        case "or":
            return 1 - math.prod(1 - fraction for fraction in fractions)
        case "not":
            return 1 - next(fractions)
        case "=":
            return EQUAL
        case "<>":
            return 1 - EQUAL
        case "known":
            return CHANGE if "delta" in condition.ops else NOT_NULL
        case "lookup":
            return min(MAX_IN_LIST, EQUAL * len(condition.value.pairs))
    return RANGE


def estimate_leaf(leaf: Stage) -> float:
    fraction = 1.0
    row: tuple[Expr, ...] = ()
    for step in leaf.steps:
        if step.kind == EVENT:
            fraction *= min(1, EVENTS_PER_ROUND * step.number)
        elif step.kind == STORE:  # A stored row is present in every later round.
            fraction = 1.0
        for condition in step.filters:
            fraction *= _estimate_condition(row[condition.value] if condition.op == "column" else condition)
        row = step.outputs or row
    return fraction


@dataclass
class LeafStatistics:
    """Row counts observed at one leaf since the query was last planned."""

    trials: int = 0
    rows: int = 0

    def add_counts(self, trials: int, rows: int) -> None:
        self.trials += trials
        self.rows += rows

    def revise_ppm(self, estimate: float) -> int | None:
        """Return the observed selectivity in ppm if it clearly contradicts `estimate`, otherwise None."""
        low, high = sorted((self.rows, estimate * self.trials))
        if high < EVIDENCE_ROWS or high < TOLERATED_RATIO * low:
            return None
        return max(MIN_PPM, PPM * max(1, self.rows) // self.trials)
