"""Random networks, faults and query changes. Times are rounds from the first query's epoch 0."""

import random
from collections import Counter
from dataclasses import replace

from controller.network import radios
from controller.network.random_networks import make_random_network
from testing.chaos.queries import EVENT_NAME, PERIOD_MS, ROWS, STAMP_MODULUS, SUMS, draw_query
from testing.sql_oracle.generator import ROOMS

RADIOS = ("flat", "paper", "esp32-c3", "esp32-c3", "deep sleep")
DEEP_SLEEP_RADIO = replace(radios.RADIOS["esp32"], boot_j=0.02)  # Makes deep sleep worthwhile at 30 s.
LOSSY_FAULTS = ("wipe", "restore", "clock")  # Epochs may repeat, and open rounds are discarded.
SHORT_FAULT_ROUNDS = 60
OUTAGE_ROUNDS = ((14, 30), (14, 30), (50, 70), (50, 70), (105, 130))
"""Longer than a round waits, than a dead mote retains its slots, and than the log's RAM lasts."""
MOTE_ROUNDS = 440
"""The number of motes times the rounds until the last outage ends, which bounds the CPU time."""
_COMMON_FAULTS = ("reboot", "death", "partition", "controller crash", "gateway reboot")
_RARE_FAULTS = ("move", "replace", "twin", "add", "brownouts", "flapping link", "planner", *LOSSY_FAULTS)
_OUTAGES = ("mote's links", "partition", "relay", "gateway", "gateway's links", "host", "host and gateway")
_STEP_DELAY_ROUNDS = 8  # Until the controller has followed its wall clock.
_EVENT_COUNT = 20


class Schedule:
    """With `has_outages` it has long outages and random queries, and otherwise a larger network."""

    def __init__(self, seed, has_outages=True):
        self.rng = rng = random.Random(seed)
        self.radio = rng.choice(RADIOS)
        self.kinds, self.events, self.last_fault_round = Counter(), [], 0
        self.first_query = SUMS
        self.query_changes = []
        """Rounds, each with a query to add, or with None to stop a random one."""
        if has_outages:
            self._draw_long_schedule()
        else:
            self._draw_network(8, 16, 45)
            self._draw_short_faults(rng.randint(3, 10), SHORT_FAULT_ROUNDS)
            self.query_changes += [(0.2, ROWS)] * (rng.random() < 0.5)
        self.strategy = rng.choice(("best", "best", "paper", "tag"))
        self.may_lose_rounds = any(self.kinds[kind] for kind in LOSSY_FAULTS)
        self.discover = self.may_lose_rounds or rng.random() < 0.7

    def _add_event(self, round, do, **keys):
        self.events.append({"round": round, "do": do, **keys})
        end = round + keys.get("for", 0) + keys.get("every", 0) * (keys.get("repeat", 1) - 1)
        self.last_fault_round = max(self.last_fault_round, end + _STEP_DELAY_ROUNDS * (do == "clock"))

    def _draw_network(self, min_nodes, max_nodes, side_m):
        rng, profile = self.rng, DEEP_SLEEP_RADIO if self.radio == "deep sleep" else self.radio
        options = {"radio": profile, "energy_j": 50.0 if self.radio in ("flat", "paper") else None}
        while True:
            node_count, seed = rng.randint(min_nodes, max_nodes), rng.randrange(10**6)
            self.network = make_random_network(node_count, side_m, 20, seed, pdr=(0.7, 1), **options)
            if not self.network.unreachable:
                self.last_mote_id = node_count
                return

    def _set_attributes(self):
        """Number the motes from 1, and give them the attributes that random queries read."""
        rng, nodes = self.rng, []
        for index, node in enumerate(self.network.nodes):
            drawn = {"floor": rng.randint(1, 3), "room": rng.choice(ROOMS)} if index else {}
            attributes = {name: value for name, value in drawn.items() if index == 1 or rng.random() < 0.85}
            nodes.append(replace(node, id=index, attributes=attributes))
        self.network = replace(self.network, nodes=tuple(nodes), bases=(0,))

    def _list_links(self):
        links, nodes = self.network.usable, self.network.nodes
        return [(nodes[a], nodes[b]) for a, b in zip(links.sender, links.receiver, strict=True)]

    def _draw_partition(self):
        edge = self.rng.uniform(10, 35)
        return [[a.id, b.id] for a, b in self._list_links() if a.x < edge <= b.x]

    def _draw_short_faults(self, count, end_round):
        rng, add_event = self.rng, self._add_event
        gateway, *motes = (node.id for node in self.network.nodes)
        for _ in range(count):
            kind, start = rng.choice(_COMMON_FAULTS * 2 + _RARE_FAULTS), rng.uniform(1, end_round)
            duration = rng.choice((0.01, 0.1, 2, 20)) * rng.uniform(0.1, 1)
            mote, near = rng.choice(motes), rng.sample([gateway, *motes], 3)
            if self.kinds[kind] and kind in ("twin", *LOSSY_FAULTS):
                continue
            self.kinds[kind] += 1
            if kind in ("reboot", "gateway reboot"):
                add_event(start, "reset", mote=mote if kind == "reboot" else gateway)
            elif kind == "death":
                add_event(start, "off", mote=mote, **{"for": duration})
            elif kind == "brownouts":
                add_event(start, "off", mote=mote, every=8, repeat=3, **{"for": 6})
            elif kind == "partition":
                for between in self._draw_partition():
                    add_event(start, "link", between=between, pdr=0, **{"for": duration})
            elif kind == "flapping link":
                for between in self._draw_partition()[:2]:
                    add_event(start, "link", between=between, pdr=0, every=10, repeat=3, **{"for": 5})
            elif kind == "controller crash":
                add_event(start, "controller", state="stop", **{"for": duration})
            elif kind == "move":
                add_event(start, "move", mote=mote, near=[other for other in near if other != mote], pdr=0.9)
            elif kind == "add":
                self.last_mote_id += 1
                add_event(start, "add", mote=self.last_mote_id, near=near, pdr=0.9)
            elif kind in ("replace", "twin"):
                add_event(start, kind, mote=mote)
            elif kind == "planner":
                add_event(start, "planner", failures=2)
            elif kind == "clock":
                step_s = rng.choice((-1, 1)) * rng.randint(1, 2000) * 2 * STAMP_MODULUS * PERIOD_MS // 1000
                add_event(start, "clock", by_s=step_s)
                add_event(start + duration, "clock", by_s=-step_s)
            else:
                add_event(0.5, "controller", state="backup")
                add_event(start, "controller", state=kind)

    def _draw_long_schedule(self):
        rng = self.rng
        start = rng.uniform(2, 12)
        end = start + rng.uniform(*rng.choice(OUTAGE_ROUNDS))
        max_nodes = min(9, max(4, 1 + int(MOTE_ROUNDS / (end + 20))))
        self._draw_network(max(4, max_nodes - 2), max_nodes, 50)
        self._set_attributes()
        self._draw_outage(start, end)
        if rng.random() < 0.3:
            self._draw_outage(rng.uniform(start, end - 13), end + rng.uniform(0, 10))
        self._draw_short_faults(rng.randint(1, 5), end + 8)
        if rng.random() < 0.4:
            self.kinds["crashes during backfill"] += 1
            timing = {"for": rng.uniform(0.01, 0.9), "every": rng.uniform(1, 4), "repeat": 4}
            self._add_event(end + rng.uniform(0.5, 6), "controller", state="stop", **timing)
        if rng.random() < 0.15 and not self.kinds["clock"]:
            self.kinds["clock"] += 1
            step_s = rng.choice((-1, 1)) * rng.choice((2, 5, 60, 1440, 500_000)) * 60
            self._add_event(rng.uniform(start, end + 5), "clock", by_s=step_s)
        self._draw_queries(start, end)

    def _draw_outage(self, start, end):
        rng, kind, timing = self.rng, self.rng.choice(_OUTAGES), {"for": end - start}
        self.kinds[f"outage of {kind}"] += 1
        links = [[a.id, b.id] for a, b in self._list_links()]
        if kind == "relay":
            degrees = Counter(a for a, _ in links if [0, a] in links)
            self._add_event(start, "off", mote=degrees.most_common(1)[0][0], **timing)
        if kind in ("gateway", "host and gateway"):
            self._add_event(start, "off", mote=0, **timing)
        if kind in ("host", "host and gateway"):
            self._add_event(start, "controller", state="stop", **timing)
        if kind in ("mote's links", "gateway's links", "partition"):
            node = rng.choice(self.network.motes).id if kind == "mote's links" else 0
            cut = self._draw_partition() if kind == "partition" else []
            for between in cut or [link for link in links if link[0] == node]:
                self._add_event(start, "link", between=between, pdr=0, **timing)

    def _draw_queries(self, start, end):
        rng, queries = self.rng, []

        def add_query():
            stamped = [query for query in (SUMS, ROWS) if query not in queries and (queries or query is SUMS)]
            is_stamped = stamped and rng.random() < 0.3
            queries.append(rng.choice(stamped) if is_stamped else draw_query(rng, self.network, queries))
            return queries[-1]

        self.first_query = add_query()
        if rng.random() < 0.45:
            self.query_changes.append((0.2, add_query()))
        if rng.random() < 0.3:
            self.kinds["query added in an outage"] += 1
            self.query_changes.append((rng.uniform(start, end), add_query()))
        if len(queries) > 1 and rng.random() < 0.4:
            self.kinds["query stopped in an outage"] += 1
            self.query_changes.append((rng.uniform(start, end), None))
        self.query_changes.sort(key=lambda change: change[0])
        for _ in range(_EVENT_COUNT * any(query.is_triggered for query in queries)):
            mote = rng.choice(self.network.motes).id
            self._add_event(rng.randrange(2, int(end)) + 0.5, "event", mote=mote, name=EVENT_NAME)
