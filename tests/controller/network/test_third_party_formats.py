"""Import of workbooks, geographic coordinates, signal strengths, Zigbee2MQTT maps and Cooja files."""

import math
import re
import zipfile
from datetime import datetime

import openpyxl
import pytest
from scipy import integrate, stats

from controller.errors import InputError
from controller.files import workbooks
from controller.log_import.reader import read_readings
from controller.network.importing.writing import import_network

LINKS = "1,2,1\n2,1,1\n"
K7 = "\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n"


def get_offset(network):
    first, second = network.nodes[:2]
    return second.x - first.x, second.y - first.y


@pytest.fixture
def xlsx_path(tmp_path):
    workbook = openpyxl.Workbook()
    sheets = {
        "Notes": [["Measured in May"]],
        "Motes": [[], [None, "Mote", "x", "y", "Note"], [None, 1, 0, 0, "1,5"], [None, 2, 1.234, 5, "a\nb"]],
        "Links": [["Survey"], ["from", "to", "pdr (%)"], [1, 2, 0.5], [2, 1, 0.875]],
        "Log": [["time", 2], [datetime(2024, 1, 2, 23, 59), 20.125], [datetime(2024, 1, 3), 21]],
        "Wrong": [["from", "to", "pdr"], [], [1, 2, "#DIV/0!"], [2, 1, "=1/2"]],
    }
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell in ("C3", "C4"):
        workbook["Links"][cell].number_format = "0.0%"
    workbook.save(tmp_path / "site.xlsx")
    return tmp_path / "site.xlsx"


def test_workbook_provides_links_positions_and_readings(xlsx_path, tmp_path, get_pdrs):
    network = import_network(xlsx_path, tmp_path / "n", base=1, positions=xlsx_path)
    assert (get_pdrs(network), get_offset(network)) == ({(1, 2): 0.5, (2, 1): 0.875}, (1.234, 5))
    assert "formulas without results" in network.notices[0]
    assert "read the sheet 'Links'" in network.notices[1]
    readings = read_readings(f"{xlsx_path}#log", network, sql="SELECT MAX(t) FROM sensors SAMPLE PERIOD 1min")
    assert [readings.get_value(2, "t", i) for i in (0, 1)] == [20.125, 21]


def test_invalid_workbook_raises_input_error(xlsx_path, tmp_path, monkeypatch):
    def assert_rejected(path, message, output=tmp_path / "n"):
        with pytest.raises(InputError, match=re.escape(message)):
            import_network(path, output, base=1)

    assert_rejected(f"{xlsx_path}#Wrong", "site.xlsx#Wrong, line 3, column pdr: '#DIV/0!' is not a number")
    assert_rejected(f"{xlsx_path}#Link", "has no sheet 'Link'; it has 'Notes', 'Motes'")
    assert_rejected(f"{xlsx_path}#Links", "would overwrite", xlsx_path)
    (tmp_path / "cut").write_bytes(xlsx_path.read_bytes()[:-200])
    assert_rejected(tmp_path / "cut", "damaged or truncated")
    with zipfile.ZipFile(tmp_path / "zip", "w") as archive:
        archive.writestr("links.csv", LINKS)
    assert_rejected(tmp_path / "zip", "not an xlsx workbook")
    monkeypatch.setattr(workbooks, "MAX_UNCOMPRESSED_BYTES", 1000)
    assert_rejected(xlsx_path, "unpacks to more than the limit")


def make_geojson(*points, **kwargs):
    entries = [
        {
            "type": "Feature",
            "id": i + 7,
            "properties": values,
            "geometry": {"type": "Point", "coordinates": position},
        }
        for i, (values, position) in enumerate(points)
    ]
    return {"type": "FeatureCollection", "features": entries, **kwargs}


def to_web_mercator(longitude, latitude):
    return [6378137 * math.radians(longitude), 6378137 * math.asinh(math.tan(math.radians(latitude)))]


WEB = to_web_mercator(10, 60), to_web_mercator(10.01, 60.01)


@pytest.mark.parametrize(
    ("positions", "options"),
    [
        ("id,lat,lng\n1,60,10\n2,60.01,10.01", {}),
        ("id;Longitude (°);Latitude (°)\n1;10,000;60,000\n2;10,010;60,010", {}),
        ("id\tlat\tlon\n1\t60°N\t10°0'E\n2\t60°00'36\"N\tE 10° 0.6'", {}),
        ("id,lat,lon\n1,60.01 S,10.01 W\n2,60 S,10 W", {}),
        ("id,lat,lon\n1,60,179.995\n2,60.01,-179.995", {}),
        ("id,x,y\n1,10,60\n2,10.01,60.01", {}),
        ("id,x,y\n1,{},{}\n2,{},{}".format(*WEB[0], *WEB[1]), {"crs": "EPSG:3857"}),
        (make_geojson(({"Name": "1"}, [10, 60, 5]), ({"Name": "2"}, [10.01, 60.01])), {}),
        (make_geojson(({"id": 0, "label": 1}, [10, 60]), ({"id": 1, "label": 2}, [10.01, 60.01])), {}),
        (
            make_geojson(
                ({"id": 1}, WEB[0]),
                ({"id": 2}, WEB[1]),
                crs={"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}},
            ),
            {},
        ),
    ],
)
def test_coordinate_formats_yield_same_offset(import_text, positions, options):
    # On WGS 84 at 60°, a degree of longitude is 55,800 m and one of latitude 111,412 m.
    assert get_offset(import_text(LINKS, positions, **options)) == pytest.approx((558.0, 1114.1), abs=0.15)


@pytest.mark.parametrize(
    "positions",
    [
        "id,x,y\n1,0.123456,0.5\n2,0.223456,0.9",
        "id,x,y\n1,20,10\n2,20.1,10.4",
        "id,x (m),y (m)\n1,20.00001,10\n2,20.10001,10.4",
    ],
)
def test_small_site_in_metres_is_not_detected_as_degrees(import_text, positions):
    assert get_offset(import_text(LINKS, positions)) == pytest.approx((0.1, 0.4))


def test_links_are_derived_from_positions_and_range(write_file, tmp_path, get_pdrs):
    points = make_geojson(*(({"name": name, "floor": 2}, [0, i / 1000]) for i, name in enumerate("abc")))
    network = import_network(None, tmp_path / "n", base="a", positions=write_file(points), range_m=150)
    assert set(get_pdrs(network)) == {("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")}
    assert network.nodes[1].attributes == {"floor": 2, "longitude": 0, "latitude": 0.001}


def test_mote_without_gps_fix_produces_notice(import_text):
    network = import_text(LINKS, "id,lat,lon\n1,48.1,11.5\n2,48.101,11.5\n3,0,0")
    assert re.search(r"mote 3 is 5,4\d\d km from the others", network.notices[-2])


@pytest.mark.parametrize(
    ("heading", "values", "options"),
    [
        ("Mean RSSI (dBm)", (-87.5, -86), {}),
        ("rssi", (-120.5, -119), {"radio": "sx1262"}),
        ("rssi", (-90, -84), {"scale": "-100:-80"}),
        ("linkquality", (25, 40), {}),
        ("lqi", (80, 98), {"radio": "cc2420"}),
    ],
)
def test_signal_metric_is_scaled_to_pdr(import_text, get_pdrs, heading, values, options):
    network = import_text("from,to,{}\n1,2,{}\n2,1,{}".format(heading, *values), **options)
    assert get_pdrs(network) == {(1, 2): 0.5, (2, 1): 0.8}


@pytest.mark.parametrize("header", ["", "{}"])
def test_channel_mean_warns_of_dead_channels(import_text, get_pdrs, header):
    rows = [(1, 2, 11, 1), (1, 2, 12, 0.05), (2, 1, 11, 0.9), (2, 1, 12, 0.7)]
    text = (
        header
        + K7
        + "".join(f"2020-01-01 10:00:00,{a},{b},{channel},-70,{pdr},100\n" for a, b, channel, pdr in rows)
    )
    network = import_text(text)
    assert get_pdrs(network) == {(1, 2): 0.525, (2, 1): 0.8}
    assert "2 channels, but 1 of the 2 links that average 0.5 or more" in network.notices[-1]
    assert get_pdrs(import_text(text, channel=11)) == {(1, 2): 1, (2, 1): 0.9}
    with pytest.raises(InputError, match="no rows for channel 13; there are 11, 12"):
        import_text(text, channel=13)


def test_health_reports_are_detected_and_weighted_by_frame_count(import_text, get_pdrs):
    rows = [(2, 1, 1.0, 30), (2, 1, 0.6, 10), (3, 2, 0.8, 7)]
    text = (
        "{}"
        + K7
        + "".join(f"2020-01-01 1{i}:00:00,{a},{b},,-70,{p},{n}\n" for i, (a, b, p, n) in enumerate(rows))
    )
    assert get_pdrs(import_text(text)) == {(2, 1): 0.9, (1, 2): 0.9, (3, 2): 0.8, (2, 3): 0.8}


def test_zigbee_map_provides_names_mains_and_directions(import_text, get_pdrs):
    devices = {
        "0xA": ("Coordinator", "Coordinator"),
        "0xb": ("Hall/plug", "Router"),
        "0xc": ("Door", "EndDevice"),
    }
    nodes = [
        {"ieeeAddr": address, "friendlyName": name, "type": kind, "failed": []}
        for address, (name, kind) in devices.items()
    ]
    neighbours = [("0xb", "0xa", 40), ("0xa", "0xb", 200), ("0xc", "0xb", 30), ("0x00", "0xb", 9)]
    links = [{"sourceIeeeAddr": a, "targetIeeeAddr": b, "linkquality": lqi} for a, b, lqi in neighbours]
    network = import_text({"nodes": nodes, "links": links}, "id,x,y\n0xC,3,4", base=())
    assert get_pdrs(network) == {
        ("Hall/plug", "Coordinator"): 0.8,
        ("Coordinator", "Hall/plug"): 1,
        ("Door", "Hall/plug"): 0.6,
        ("Hall/plug", "Door"): 0.6,
    }
    assert [(mote.id, mote.energy_j == math.inf, mote.x) for mote in network.motes] == [
        ("Door", False, 3),
        ("Hall/plug", True, None),
    ]


def make_simulation(medium, settings="", nested=False):
    motes = ""
    for node_id, (x, y, z) in enumerate([(0, 0, 0), (0, 6, 8), (0, 0, 90)], start=1):
        position = f'<pos x="{x}" y="{y}" z="{z}"/>' if nested else f"<x>{x}</x><y>{y}</y><z>{z}</z>"
        motes += (
            f"<mote><interface_config>\n se.sics.cooja.interfaces.Position\n{position}</interface_config>"
            f"<interface_config>se.sics.cooja.mspmote.MspMoteID<id>{node_id}</id></interface_config></mote>"
        )
    return (
        f'<?xml version="1.0"?><simconf><simulation><radiomedium>\n se.sics.cooja.radiomediums.{medium}\n'
        f"{settings}</radiomedium>{f'<motetype>{motes}</motetype>' if nested else motes}</simulation>"
        "<plugin><mote>0</mote></plugin></simconf>"
    )


RANGE = "<transmitting_range>20.0</transmitting_range>"
DISK = RANGE + "<success_ratio_tx>0.9</success_ratio_tx><success_ratio_rx>0.6</success_ratio_rx>"
EDGE = "<edge><source>{}</source><dest>DGRMDestinationRadio<radio>{}</radio><ratio>0.7</ratio></dest></edge>"


def compute_half_range_pdr():
    rssi = -100 - 30 * math.log10(0.5)
    return integrate.quad(lambda n: stats.norm.pdf(n, 0, 3) / (1 + math.exp(-92 - rssi - n)), -30, 30)[0]


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("medium", "settings", "pdr"),
    [
        ("UDGM", DISK, 0.9 * (1 - 0.25 * 0.4)),
        ("UDGMConstantLoss", DISK, 0.9 * 0.6),
        ("LogisticLoss", RANGE, compute_half_range_pdr()),
        ("DirectedGraphMedium", EDGE.format(1, 2) + EDGE.format(2, 1), 0.7),
    ],
)
def test_cooja_medium_determines_pdr(import_text, get_pdrs, medium, settings, pdr, nested):
    network = import_text(make_simulation(medium, settings, nested))
    assert get_pdrs(network) == pytest.approx({(1, 2): pdr, (2, 1): pdr}, abs=1e-4)
    assert (get_offset(network), network.unreachable) == ((0, 6), (3,))


def test_unsupported_medium_still_provides_positions(import_text):
    with pytest.raises(InputError, match="'MRM' cannot be derived from the file; give it as --positions"):
        import_text(make_simulation("MRM"))
    assert get_offset(import_text(LINKS, make_simulation("MRM"))) == (0, 6)
