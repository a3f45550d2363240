"""Network files, random networks, DAG files and demand files."""

import math
import re
from dataclasses import replace
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import InputError
from controller.network.ids import resolve_id
from controller.network.radios import RADIOS
from controller.network.random_networks import make_paper_network, make_random_network
from controller.network.reading import parse_network, read_network
from controller.planning.input_files import read_dag, read_demands
from controller.planning.problem import Demand, Vertex

NODES = [{"id": 1, "x": 0, "y": 0}, {"id": 2, "x": 3, "y": 4}, {"id": "Door", "x": 9, "y": 4}]
NETWORK = {"base": 1, "radio": "paper", "nodes": NODES, "points": [{"id": "hall", "motes": ["2", "door"]}]}
DAG = {
    "root": "R",
    "load_limit": 2,
    "vertices": [
        {"id": "A", "size": 5.0, "hosts": ["2", "hall"]},
        {"id": "C", "size": 1, "operands": ["A"], "stateful": True},
        {"id": "R", "size": 0, "operands": ["C"]},
    ],
}


def add_node(**node):
    return {**NETWORK, "nodes": [*NODES, {"id": 4, "x": 1, "y": 1, **node}]}


def test_toml_settings_are_parsed(write_file, get_pdrs):
    text = """
        Base = ["1"]
        radio = {like = "ESP32-C3", drift_ppm = 3300}
        base_relays = false
        min_link_quality = 0.3
        energy_j = 7
        nodes = [
            {id = 1},
            {id = 2, mains = true, round_j = 0.5},
            {id = 3, energy_j = 2, attributes = {Floor = 2}},
        ]
        links = [{from = "2", to = 3, pdr = 0.5}]
    """
    network = read_network(write_file(text))
    assert (network.bases, network.base_relays, network.min_link_quality) == ((1,), False, 0.3)
    assert network.radio == replace(RADIOS["esp32-c3"], drift_ppm=3300)
    assert [(node.energy_j, node.round_j) for node in network.nodes] == [(7, 0), (math.inf, 0.5), (2, 0)]
    assert network.nodes[2].attributes == {"floor": 2}
    assert get_pdrs(network) == {(2, 3): 0.5}


def test_ids_resolve_in_any_spelling():
    network = parse_network(add_node(id="007"))
    assert network.points == {"hall": (2, "Door")}
    assert [resolve_id(network, text) for text in ("2", " 2.0", "DOOR", 7)] == [2, 2, "Door", "007"]
    with pytest.raises(InputError, match="unknown mote 'dor'; did you mean 'Door'"):
        resolve_id(network, "dor")


def test_only_unmeasured_links_from_base_are_mirrored(get_pdrs):
    links = [(2, 1, 0.9), ("Door", 1, 0.8), (1, "Door", 0), (2, "Door", 0.7)]
    network = parse_network({**NETWORK, "links": [{"from": a, "to": b, "pdr": pdr} for a, b, pdr in links]})
    assert get_pdrs(network) == {(2, 1): 0.9, (1, 2): 0.9, ("Door", 1): 0.8, (2, "Door"): 0.7}
    assert len(network.notices) == 1
    assert network.unreachable == ("Door",)


def test_range_is_inclusive_and_defaults_to_full_mesh(get_pdrs):
    assert get_pdrs(parse_network({**NETWORK, "range_m": 5})) == {(1, 2): 1, (2, 1): 1}
    assert set(get_pdrs(parse_network(NETWORK))) == set(permutations([1, 2, "Door"], 2))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (add_node(energy_j=-1), "nodes[3] (id 4).energy_j: should be greater than or equal to 0, not -1"),
        (add_node(energy_j=0), "nodes[3] (id 4).energy_j: should be greater than 0"),
        (add_node(x=math.nan), "nodes[3] (id 4).x: should be a finite number"),
        (add_node(x=None), "both x and y"),
        (add_node(x=None, y=None), "needs the position (x and y) of every node; there is none for 4"),
        (add_node(id="2"), "nodes[3] (id '2'): duplicate id; 2 is declared earlier"),
        (add_node(id=True), "an id is a whole number or text"),
        (add_node(id="\x1b[2J"), "printable characters, unlike '\\x1b[2J'"),
        (add_node(enrgy_j=1), "nodes[3] (id 4): unknown key 'enrgy_j'; did you mean 'energy_j'?"),
        (add_node(mains=True, energy_j=1), "on mains has no energy_j"),
        (add_node(attributes={"a": math.inf}), "'a' should be a finite number or text"),
        (add_node(id="hall"), "points[0] (id 'hall'): duplicate id"),
        ({**NETWORK, "base": 9}, "base: unknown mote 9; the ids are 1, 2, 'Door'"),
        ({**NETWORK, "links": [{"from": 1, "to": 9}]}, "links[0].to: unknown mote 9"),
        (
            {**NETWORK, "links": [{"from": 1, "to": 2, "pdr": 90}]},
            "links[0].pdr: should be less than or equal to 1",
        ),
        (
            {**NETWORK, "links": [{"from": 1, "to": 2}, {"from": 1, "to": 2, "pdr": 0.5}]},
            "links[1]: the link",
        ),
        ({**NETWORK, "radio": "esp32c3"}, "did you mean 'esp32-c3'?"),
        ({**NETWORK, "radio": {"send_w": 1}}, "radio: give listen_w, sleep_w"),
        ({**NETWORK, "version": 3, "novel": 1}, "upgrade Motewise"),
        ({"base": 0, "nodes": [{"id": index} for index in range(3000)]}, "8,997,000 links"),
        ({"base": 0, "nodes": [{"id": 0}] * 100_001}, "more entries than the limit of 100,000"),
        ('{"base": 1,\n "base": 2}', "duplicate key 'base'"),
        ('{"base": 1,\n}', "line 2, column 1: not valid JSON: remove the comma"),
        ('{"a": ' + "[" * 100_000, "nested too deeply"),
        ('{"a": [' + "[]," * 2_000_000, "more objects and lists than the limit"),
        ("a" + ".a" * 1000 + " = 1", "line 1: a dotted key has more parts"),
        ("base = \n", "line 1"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_network_error_includes_key_path(write_file, data, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_network(write_file(data))


KEYS = st.sampled_from(["id", "x", "like", "from", "to", "motes", "attributes", "frame_bytes", "version"])
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.sampled_from([*NETWORK, "links", "range_m", "version", "energy_j"]), JSON_VALUES)
def test_arbitrary_value_yields_network_or_input_error(key, value):
    try:
        assert 1 in parse_network({**NETWORK, key: value}).index
    except InputError as error:
        assert str(error).startswith("network")


def test_random_network_links_exactly_the_pairs_in_range(get_pdrs):
    network = make_random_network(60, 100, 25, seed=3, pdr=(0.8, 1.0))
    pdr = get_pdrs(network)
    pairs = permutations(network.nodes, 2)
    assert set(pdr) == {(a.id, b.id) for a, b in pairs if math.dist((a.x, a.y), (b.x, b.y)) <= 25}
    assert all(0.8 <= ratio <= 1 and ratio != pdr[b, a] for (a, b), ratio in pdr.items())
    assert (network.bases, network.nodes[0].x, network.nodes[0].y) == ((1,), 50, 50)
    assert (
        make_random_network(60, 100, 25, seed=3).nodes
        == network.nodes
        != make_random_network(60, 100, 25, seed=4).nodes
    )


def test_paper_network_matches_table_2():
    network = make_paper_network("III", 30, seed=0)
    assert [(node.x, node.y) for node in network.nodes[:4]] == [(45, 45), (10, 30), (20, 20), (30, 10)]
    assert (len(network.links.pdr), network.base_relays, network.nodes[5].energy_j) == (30 * 29, False, 1)


def test_dag_hosts_resolve_to_motes_and_points(write_file):
    dag = read_dag(write_file(DAG), parse_network(NETWORK))
    assert (dag.root, dag.load_limit) == ("R", 2)
    assert dag.vertices[:2] == (Vertex("A", 5, (), (2, "hall")), Vertex("C", 1, ("A",), None, True))


@pytest.mark.parametrize(
    ("index", "change", "message"),
    [
        (0, {"operands": ["C"]}, "a cycle, each an operand of the next: A -> C -> A"),
        (0, {"hosts": [9]}, "vertices[0] (id 'A').hosts: unknown mote 9"),
        (0, {"host": [2]}, "did you mean 'hosts'?"),
        (0, {"size": 1.5}, "size: should be a whole number, not 1.5"),
        (1, {"id": "A"}, "vertices[1] (id 'A'): duplicate id"),
        (1, {"operands": ["B"]}, "operands: unknown vertex 'B'"),
        (1, {"operands": []}, "does not depend on 'A'"),
        (2, {"hosts": [2]}, "the root is always hosted at the base"),
    ],
)
def test_dag_error_includes_key_path(write_file, index, change, message):
    vertices = list(DAG["vertices"])
    vertices[index] = vertices[index] | change
    with pytest.raises(InputError, match=re.escape(message)):
        read_dag(write_file({**DAG, "vertices": vertices}), parse_network(NETWORK))


def test_demands_load_from_json_list_or_toml_table(write_file):
    network, expected = parse_network(NETWORK), (Demand("hall", 1, 0.5),)
    assert read_demands(write_file([{"from": "hall", "to": "1", "packets": 0.5}]), network) == expected
    assert read_demands(write_file('[[demands]]\nfrom = "hall"\nto = 1\npackets = 0.5'), network) == expected
    with pytest.raises(InputError, match=r"\[1\].to: unknown mote 9"):
        read_demands(write_file([{"from": 2, "to": 1}, {"from": 2, "to": 9}]), network)
