"""Loading a `networkx` graph."""

import math

import networkx as nx
import numpy as np
import pytest

import motewise


def get_pdrs(network):
    ids, links = [node.id for node in network.nodes], network.links
    return {(ids[a], ids[b]): pdr for a, b, pdr in zip(links.sender, links.receiver, links.pdr, strict=True)}


def test_undirected_edge_gives_both_links_and_retries():
    graph = nx.Graph([("hut", "oak", {"pdr": 0.5})], base="hut", radio="flat", energy_j=9)
    network = motewise.load_network(graph, energy_j=2)
    assert (get_pdrs(network), network.notices) == ({("hut", "oak"): 0.5, ("oak", "hut"): 0.5}, ())
    # A packet takes 1 / (0.5 * 0.5) attempts of 50 µJ.
    assert motewise.plan(network, demands=[{"from": "oak", "to": "hut"}]).lifetime_rounds == 10_000


def test_directed_edges_keep_their_own_pdr():
    graph = nx.DiGraph([(0, 1, {"pdr": 0.9}), (1, 0, {"pdr": 0.7}), (2, 1, {"weight": 3})])
    network = motewise.load_network(graph, base=0, radio="flat")
    assert get_pdrs(network) == {(0, 1): 0.9, (1, 0): 0.7, (2, 1): 1}
    assert network.unreachable == (2,)
    assert network.notices == ("graph: edges without 'pdr' are taken as perfect: 1 of 3",)


def test_node_data_accepts_numpy_values():
    graph = nx.Graph([(np.int64(0), np.int64(1), {"pdr": np.float32(0.5)}), (1, 2, {"pdr": 1})])
    graph.add_node(1, pos=np.array([3, 4]), energy_j=np.int64(7), floor=np.int8(2), room="lab", tags=["a"])
    graph.add_node(2, energy_j=math.inf)
    network = motewise.load_network(graph, base=np.int64(0), radio="flat")
    _, first, second = network.nodes
    assert (type(first.id), first.x, first.y, first.energy_j, second.energy_j) == (int, 3, 4, 7, math.inf)
    assert first.attributes == {"floor": 2, "room": "lab"}
    assert network.notices == (
        "graph: node attributes that are not finite numbers or text are ignored: 'tags'",
    )
    assert "pos" in graph.nodes[1]


def test_links_come_from_range_only_without_edges():
    graph = nx.Graph()
    graph.add_nodes_from((node, {"pos": (10 * node, 0)}) for node in range(3))
    assert set(get_pdrs(motewise.load_network(graph, base=0, range_m=12))) == {(0, 1), (1, 0), (1, 2), (2, 1)}
    assert motewise.load_network(graph, base=0).unreachable == (1, 2)


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (nx.path_graph(2), {}, "name the base station's node"),
        (nx.path_graph(2), {"base": 5}, "graph, base: unknown mote 5"),
        (nx.path_graph(2), {"base": 0, "raido": "flat"}, "unknown key 'raido'; did you mean 'radio'"),
        (nx.path_graph(2), {"base": 0, "links": []}, "'links' cannot be given"),
        (nx.grid_2d_graph(2, 2), {"base": 0}, r"node \(0, 0\): .*convert_node_labels_to_integers"),
        (nx.Graph([(0, 1, {"pdr": 87})]), {"base": 0}, r"edge \(0, 1\): 'pdr' must be .* not 87"),
        (nx.Graph([(0, 1), (1, 1)]), {"base": 0}, r"edge \(1, 1\): a self-loop"),
        (nx.MultiGraph([(0, 1), (0, 1, {"pdr": 0.5})]), {"base": 0}, "from 0 to 1 is listed earlier"),
        ({"base": 0, "nodes": [{"id": 0}]}, {"radio": "flat"}, "'radio': keyword arguments are only for"),
    ],
)
def test_invalid_graph_raises_input_error(source, settings, message):
    with pytest.raises(motewise.InputError, match=message):
        motewise.load_network(source, **settings)
