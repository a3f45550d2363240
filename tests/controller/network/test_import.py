"""Import of tables, K7 traces and GraphML."""

import re

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import InputError
from controller.files.text import Text
from controller.network.importing.link_table import read_links
from controller.network.importing.survey import SiteSurvey
from controller.network.reading import read_network

LINKS = "1,2,0.5\n2,1,0.875\n"
PDR = {(1, 2): 0.5, (2, 1): 0.875}
K7 = '{"node_count": 3}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'


def make_graphml(body, prolog=""):
    keys = '<key id="p" for="edge" attr.name="pdr" attr.type="double"/>'
    return f'{prolog}<graphml>{keys}<graph>\n<node id="1"/><node id="2"/>\n{body}</graph></graphml>'


@pytest.mark.parametrize(
    "text",
    [
        LINKS,
        "from,to,pdr\n-,-,%\n1,2,50\n2,1,87.5",
        "| from | to | pdr |\n|---|---|---|\n| 1 | 2 | 0.5 |\n| 2 | 1 | 0.875 |",
        "src,dst,lqi,rssi,pdr\n1,2,20,-89,0.5\n2,1,99,-60,0.875",
        "1.00E+00,\uff12,0.5\n2E+00,1,0.875",
        "1,2,0.25\n2,1,0.875\n1,2,0.75",
        " 1 1 0\n 1 2 0.5\n 2 1 .875\n 2 2\n\n",
        "1 2 0,5\n2 1 0,875",
        "1, 2, 0.5\n2, 1, 8.75E-1",
        "1.0\t2.0\t0.5\n2.0\t1.0\t0.875\n1\t2\t0.5",
        "\ufeffSRC;DST;PDR;\r\n1;2;0,5;\r\n;;;\r\n2;1;0,875;\r\n",
        'sep=,\n"From","To","PDR"\n"1","2","0,5"\n"2","1","0,875"',
        "Survey of 3 March,,\n,,\nsrc,dst,pdr\n" + LINKS,
        "Survey of 3 March\n\n" + LINKS,
        "Delivery probability from sender to receiver\n1 2 0.5\n2 1 0.875",
        "# receiver sender pdr (%)\n2 1 50\n# again\n1 2 87.5",
        "pdr|to|from\n50%|2|1\npdr|to|from\n87,5 %|1|2",
        ",,1,2,0.5\n,,2,1,0.875",
        ',src,destination,tx,rx,pdr,note\n0,1,2,8,4,0.5,"a,\nb"\n1,2,1,8,7,0.875,',
    ],
)
def test_link_table_formats_yield_same_links(import_text, get_pdrs, text):
    assert get_pdrs(import_text(text)) == PDR


def test_column_and_percent_options_override_header(import_text, get_pdrs):
    network = import_text("a,b,rssi,q\n2,1,-70,50\n1,2,-60,87.5", link_columns="to,from,-,pdr", percent=True)
    assert get_pdrs(network) == PDR
    assert get_pdrs(import_text("from,to,pdr %\n" + LINKS, percent=False)) == PDR


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "1,2,0.5\n2,1,87",
            "line 2: a delivery ratio is at most 1, not '87'; for percentages, add --percent",
        ),
        ("from,to,pdr (%)\n" + LINKS, "--percent or --ratio"),
        ("1,2,NaN", "line 1, column pdr: 'NaN' is not a finite number"),
        ("1,2,-0.1", "line 1: delivery is from 0 to 1"),
        ("1 2 high\n2 1 0.5", "line 1, column pdr: 'high' is not a number"),
        (
            "from,to,pdr (%)\n1,2,90\n2,1,180",
            "line 3: delivery is from 0 to 100%, not '180'; if it is an LQI",
        ),
        ("1 2 -71\n2 1 -74", "line 1: delivery is from 0 to 1, not '-71'; if it is an RSSI"),
        ("src,dst,rssi\n1,2,71", "line 2: an RSSI in dBm is negative"),
        ("src,dst,lqi\n1,2,300", "line 2: an LQI is from 0 to 255"),
        ("2,3,1\n3,2,1\n1,4,0", "no mote can reach the base 1"),
        ("1,2,0.2\n2,1,0.3", "the best link delivers 0.3 (from 2 to 1)"),
        ("1,2,1\n2,3,1", "add --symmetric"),
        ('{"type": "FeatureCollection", "features": []}', "give it as --positions"),
        ('{"data": {"type": "graphviz", "value": "digraph G {}"}}', "request the type 'raw'"),
        (LINKS + "#N/A,1,1", "line 3: an id is missing, and '#N/A' is not an id"),
        ("<kml/>", "its root is 'kml'"),
        (
            "src,dst,pdr\n1,2,0,5",
            "line 2: 4 values for 3 columns (src, dst, pdr); a decimal comma needs quotes",
        ),
        ("src,dst,pdrr\n" + LINKS, "line 1: no column pdr"),
        ("a,b,c\n" + LINKS, "--link-columns"),
        ("1 2 26 0.5", "4 columns and no header"),
        ("src,dst,pdr,PDR\n1,2,1,1", "two columns are named 'pdr'"),
        ('src,dst,pdr,note\n1,2,1,"open\n2,1,1,x\n', "line 2: a quote"),
        (LINKS + "from,to,pdr\n1,3,1", "line 1: this looks like data"),
        ("1,2," + "0" * 30_000, "line 1: longer than the limit"),
        ("1 2\n2 1", "line 1: no row has a delivery ratio"),
        ("2,3,1", "--base: unknown mote 1"),
        ('{"base": 1}', "nor a K7 trace"),
        (K7 + "noon,1,2,11,-70,1,100", "line 3: 'noon' is not a time"),
        (make_graphml('<node id="2"/>'), "line 3: duplicate id"),
        (make_graphml('<edge source="1" target="3"/>'), "line 3: unknown mote '3'"),
        (make_graphml('<edge source="1" target="2"/>'), "line 3: the edge has no pdr"),
        (make_graphml('<node id="2"/>', '\n<?xml version="1.0"?>\n'), "line 5: duplicate id"),
        (make_graphml("\n" * 70_000 + '<node id="2"/>'), "line 70003: duplicate id"),
        (make_graphml("&e;", '<!DOCTYPE g [<!ENTITY e SYSTEM "absent.xml">]>'), "not expanded"),
        (make_graphml("<edge>"), "line 3: not valid XML"),
        (make_graphml("&b;", '<!DOCTYPE g [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>'), "not expanded"),
        (make_graphml("<a>" * 300), "line 3: not valid XML: Excessive depth"),
    ],
    ids=lambda value: value[:30],
)
def test_invalid_links_raise_and_write_no_output(import_text, tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        import_text(text)
    assert not (tmp_path / "out.json").exists()


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(st.lists(st.sampled_from([*'12,,;\t  \n\n"#%.-', "0.5", "src", "dst", "pdr", "sep="]), max_size=25))
def test_arbitrary_text_yields_links_or_input_error(tokens):
    survey = SiteSurvey()
    try:
        read_links(Text("file", "".join(tokens)), survey)
    except InputError as error:
        assert str(error).startswith("file")
    assert all(0 <= pdr <= 1 for pdr in survey.pdr.values())


def test_positions_import_units_energy_and_attributes(import_text, tmp_path):
    positions = (
        "Mote;X (cm);Y [ft];Room;Floor;energy_j\n1;1.250,5;\u221210;007;2;\n2;0;0;12;1,5;9\n3;1;1;;;\n"
    )
    network = import_text(LINKS, positions, energy_j=4)
    first, second, _ = network.nodes
    assert (first.x, first.y, first.energy_j, second.energy_j) == (12.505, -3.048, 4, 9)
    assert [first.attributes, second.attributes] == [
        {"room": "007", "floor": 2},
        {"room": "12", "floor": 1.5},
    ]
    assert network.unreachable == (3,)
    assert "line 4: motes with a position but no link: 3" in network.notices[0]
    assert read_network(tmp_path / "out.json").nodes == network.nodes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0 0\n01 1 1", "line 2: duplicate id; 1 is also on line 1"),
        ("1;1.250;3", "line 1, column x: '1.250' may mean 1.25 or 1250"),
        ("1\t1,250\t3", "'1,250' may mean 1.25 or 1250"),
        ("1 5", "column y: the value is missing"),
        ("id,x,y,energy_j\n1,0,0,-2", "line 2: energy_j is a number of joules"),
        ("id,x (deg),y\n1,0,0", "one is in degrees and the other is not"),
        ("id,x (yd),y\n1,0,0", "not 'yd'"),
        ("id,lat,lon\n1,120.5,30", "is out of range; swap the two"),
        ("id,lat,lon\n1,10.5 E,30", "line 2, column lat: '10.5 E' is not a valid latitude"),
        ("1,0,0\nTotal,0,0", "line 2: unknown mote 'Total'"),
        ("8,0,0", "none of its ids"),
    ],
)
def test_invalid_positions_raise_input_error(import_text, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        import_text(LINKS, text)


def test_k7_counts_unreceived_bursts_as_lost(import_text, get_pdrs):
    rows = [
        "10:00:00,1,2,11,-70,1.0,100",
        "10:00:10,2,1,11,-70,0.8,100",
        "10:00:14,2,3,11,-70,0.6,100",  # Same burst, later timestamp; mote 3 misses the next burst.
        "10:00:20,3,1,11,-70,0.4,100",  # The only burst received from mote 3.
        "12:00:00,1,2,11,-70,0.5,100",
        "12:00:10,2,1,11,-70,0.6,100",
        "13:00:00,1,2,12,-70,0.3,100",
    ]
    trace = K7 + "".join(f"2018-01-11 {row}\n" for row in rows)
    assert get_pdrs(import_text(trace, channel=11)) == {(1, 2): 0.75, (2, 1): 0.7, (2, 3): 0.3, (3, 1): 0.2}
    assert get_pdrs(import_text(trace))[1, 2] == 0.6


@pytest.mark.parametrize("graph_class", [nx.Graph, nx.DiGraph])
def test_networkx_graphml_is_imported(import_text, get_pdrs, graph_class):
    graph = graph_class()
    graph.add_node("gate")
    graph.add_node(2, x=1.5, y=2, room="Küche", floor=3)
    graph.add_edge(2, 3, weight=0.5)
    graph.add_edge(3, 4, weight=1)
    graph.add_edges_from([(2, "gate"), ("gate", 2)], weight=0.75)
    text = "\n".join(nx.generate_graphml(graph))
    network = import_text(text, base="gate", pdr_key="weight")
    assert get_pdrs(network) == {(a, b): pdr for a, b, pdr in graph.to_directed().edges(data="weight")}
    assert (network.nodes[0].x, network.nodes[0].attributes) == (1.5, {"room": "Küche", "floor": 3})
    with pytest.raises(InputError, match="one of 'weight' with --pdr-key"):
        import_text(text, base="gate")


def test_import_command_never_overwrites_input(motewise, write_file, tmp_path, get_pdrs):
    links = write_file("1 2 50\n2 1 87.5\n3 2 10\n")
    result = motewise("import", "--links", links, "--base", 1, "--percent", "-o", tmp_path / "n.json")
    assert "3 nodes, 1 reachable" in result.stdout
    assert "unreachable from the base: 3" in result.stderr
    assert get_pdrs(read_network(tmp_path / "n.json")) == PDR | {(3, 2): 0.1}
    (tmp_path / "alias").symlink_to(links)
    rejected = motewise("import", "--links", links, "--base", 1, "--percent", "-o", tmp_path / "alias")
    assert (rejected.returncode, "would overwrite" in rejected.stderr) == (2, True)
    assert links.read_text().startswith("1 2 50")


@pytest.mark.parametrize(
    ("column", "strong", "forward", "reverse", "cause"),
    [
        ("rssi", -70, -91, -92, "a PDR of 0; delivery is taken as 0 at RSSI -90 dBm, which --scale"),
        ("rssi", -70, -80, -92, "a PDR of 0 in one direction; delivery is taken as 0 at RSSI"),
        ("rssi", -70, -89, -89, "is below 0.1; delivery is taken as 0 at RSSI"),
        ("lqi", 200, 0, 0, "a PDR of 0; delivery is taken as 0 at LQI 0, which --scale"),
        ("pdr", 1, 0, 0, "(its listed links have a PDR of 0)"),
    ],
)
def test_weak_links_are_reported_as_cause(import_text, column, strong, forward, reverse, cause):
    network = import_text(f"src,dst,{column}\n1,2,{strong}\n2,1,{strong}\n2,3,{forward}\n3,2,{reverse}\n")
    assert network.notices[-1].startswith("unreachable from the base: 3 (") and cause in network.notices[-1]


@pytest.mark.parametrize(
    ("header", "forward", "reverse"),
    [
        ("sent,received", "100,20", "8,2"),
        ("tx,rx", "100,20", "8,2"),
        ("packets_sent,packets_lost", "100,80", "8,6"),
        ("success_rate", "0.2", "0.25"),
        ("packet_loss", "0.8", "0.75"),
        ("PER (%)", "80", "75"),
        ("loss_pct", "80", "75"),
    ],
)
@pytest.mark.parametrize("rssi", [("", ""), (",rssi", ",-70")])
def test_measured_pdr_overrides_estimate(import_text, get_pdrs, header, forward, reverse, rssi):
    text = f"src,dst,{header}{rssi[0]}\n1,2,{forward}{rssi[1]}\n2,1,{reverse}{rssi[1]}"
    assert get_pdrs(import_text(text, min_link_quality=0.01)) == {(1, 2): 0.2, (2, 1): 0.25}


def test_estimate_reports_unused_numeric_columns(import_text, get_pdrs):
    network = import_text("src,dst,good,loss (dB),rssi\n1,2,20,80,-70\n2,1,25,80,-70")
    assert get_pdrs(network) == {(1, 2): 1, (2, 1): 1}
    assert any("does not use" in notice and "good" in notice for notice in network.notices)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("from,to,loss\n1,2,0.4\n2,1,0.4", {"link_columns": ["from", "to", "pdr"]}, "opposite of delivery"),
        ("from,to,loss\n1,2,40", {}, "a loss is from 0 to 1"),
        ("from,to,received\n1,2,40", {}, "nor both sent and received"),
        ("from,to,sent,received\n1,2,20,100", {}, "100 frames, though only 20 were sent"),
        ("from,to,sent,received\n1,2,100,20", {"percent": True}, "omit --percent"),
        ("from,to,rssi\n1,2,\u221270 dBm", {}, "if 'dBm' is a unit"),
        (",1,2\n1,,0.9\n2,0.8,", {}, "a matrix of links"),
        ("id,a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0", {}, "a matrix of links"),
    ],
)
def test_ambiguous_metrics_are_rejected(import_text, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        import_text(text, **options)


@pytest.mark.parametrize(
    ("header", "forward", "reverse"),
    [("tx,rx", "14,-70", "14,-89"), ("tx (dBm),rx (dBm)", "14,-70", "14,-89"), ("loss", "84", "103")],
)
def test_power_columns_are_not_frame_counts(import_text, get_pdrs, header, forward, reverse):
    network = import_text(f"src,dst,{header},rssi\n1,2,{forward},-70\n2,1,{reverse},-89")
    assert get_pdrs(network) == pytest.approx({(1, 2): 1, (2, 1): 0.2})  # (-89 + 90) / 5 = 0.2
