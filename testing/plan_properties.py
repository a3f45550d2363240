"""Properties of planned lifetimes, on seeded random sites, board profiles and queries."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from random import Random

from controller.deployment import DeployOptions, deploy_queries
from controller.network.reading import parse_network

TOLERANCE = 0.02
"""The fraction of the lifetime that a cheaper query or a better network may lose."""
RADIOS = ("esp32", "esp32-c3", "esp32-romfs", "esp32-c3-romfs", "sx1262", "cc2420")
PERIODS_S = (30, 60, 300, 900, 1800, 3600, 4 * 3600, 86_400)
"""Each divides the next. A longer period that needs a shorter slotframe, such as 90 min, is excluded."""
SELECTS = (
    "SELECT AVG(temperature) FROM sensors",
    "SELECT nodeid, temperature, humidity FROM sensors",
    "SELECT a.light, b.light FROM sensors a, sensors b",
)
_DAY_S = 86_400
_RANGE_M = 20


@dataclass(frozen=True)
class PlanCase:
    """A site and a query. `links` has the PDR of each pair of nodes; the base is 0."""

    radio: str
    links: dict
    select: str
    sources: tuple
    period_s: int
    mains: tuple = ()
    is_filtered: bool = False
    clause: str = ""

    @property
    def is_join(self):
        return self.select == SELECTS[-1]

    def build_network(self):
        nodes = sorted({node for pair in self.links for node in pair})
        return parse_network(
            {
                "base": 0,
                "radio": self.radio,
                "nodes": [{"id": node, **({"mains": True} if node in self.mains else {})} for node in nodes],
                "links": [
                    {"from": a, "to": b, "pdr": pdr}
                    for pair, pdr in self.links.items()
                    for a, b in (pair, pair[::-1])
                ],
            }
        )

    def format_sql(self):
        if self.is_join:
            condition = "a.nodeid = {} AND b.nodeid = {} AND a.light > b.light".format(*self.sources)
        else:
            condition = f"nodeid IN ({', '.join(map(str, self.sources))})"
        if self.is_filtered:
            condition += f" AND {'a.' * self.is_join}temperature > 40"
        return f"{self.select} WHERE {condition} SAMPLE PERIOD {self.period_s}s {self.clause}"

    def plan_days(self, strategy="best"):
        """Return the planned lifetime and its bound, in days."""
        deployment = deploy_queries(self.build_network(), [self.format_sql()], DeployOptions(strategy))
        round_days = deployment.round_ms / 1000 / _DAY_S
        return deployment.plan.lifetime_rounds * round_days, deployment.plan.bound_rounds * round_days


def generate_case(random):
    """Return a connected site of 4 to 14 motes, each in range of an earlier node, and a query on it."""
    positions = [(0.0, 0.0)]
    for _ in range(random.randint(4, 14)):
        (x, y), angle = random.choice(positions), random.uniform(0, math.tau)
        distance_m = random.uniform(0.5, 0.99) * _RANGE_M
        positions.append((x + distance_m * math.cos(angle), y + distance_m * math.sin(angle)))
    links = {
        (a, b): round(random.uniform(0.7, 1.0), 2)
        for a, b in combinations(range(len(positions)), 2)
        if math.dist(positions[a], positions[b]) <= _RANGE_M
    }
    radio, select, motes = random.choice(RADIOS), random.choice(SELECTS), range(1, len(positions))
    source_count = 2 if select == SELECTS[-1] else random.choice((len(motes), random.randint(2, len(motes))))
    # LoRa's duty cycle needs 15 minutes.
    period_s = random.choice(PERIODS_S[3 if radio == "sx1262" else 0 : -1])
    return PlanCase(radio, links, select, tuple(sorted(random.sample(motes, source_count))), period_s)


def iter_relaxations(case, random):
    """Yield (name, reference, variation), where the variation must not live shorter than the reference."""
    nodes = sorted({node for pair in case.links for node in pair})
    if not case.is_join:
        sources = random.sample(case.sources, random.randint(1, len(case.sources) - 1))
        yield "fewer motes", case, replace(case, sources=tuple(sorted(sources)))
    filtered = replace(case, is_filtered=True)
    yield "a filter", case, filtered
    longer_s = random.choice([period_s for period_s in PERIODS_S if period_s > case.period_s])
    yield "a longer period", case, replace(case, period_s=longer_s)
    interval_s = case.period_s * random.choice((2, 4, 6))
    yield "REPORT EVERY", case, replace(case, clause=f"REPORT EVERY {interval_s}s")
    yield "HEARTBEAT", filtered, replace(filtered, clause=f"HEARTBEAT {interval_s}s")
    yield "mains power", case, replace(case, mains=(random.choice(nodes[1:]),))
    if unlinked := [pair for pair in combinations(nodes, 2) if pair not in case.links]:
        link = {random.choice(unlinked): round(random.uniform(0.7, 1.0), 2)}
        yield "another link", case, replace(case, links=case.links | link)


def find_violations(seed):
    """Return a description of each property that the case of `seed` violates."""
    random = Random(seed)
    case = generate_case(random)
    days, bound_days = case.plan_days()
    violations = []
    for strategy in ("paper", "tag", "shortest"):
        if (baseline_days := case.plan_days(strategy)[0]) > days:
            violations.append(f"{strategy} lives {baseline_days:.1f} days, and best {days:.1f}")
    lifetimes = {case.format_sql(): days}
    results = [("the query", days, bound_days)]
    for name, reference, variation in iter_relaxations(case, random):
        before, (after, bound_days) = lifetimes[reference.format_sql()], variation.plan_days()
        lifetimes.setdefault(variation.format_sql(), after)
        results.append((name, after, bound_days))
        if after < (1 - TOLERANCE) * before:
            violations.append(f"{name} shortens the lifetime from {before:.1f} to {after:.1f} days")
    violations += [
        f"with {name}, {life:.1f} days exceed the bound, {bound:.1f}"
        for name, life, bound in results
        if life > bound
    ]
    return [f"seed {seed}, {case.radio}, {case.format_sql().strip()}: {text}" for text in violations]
