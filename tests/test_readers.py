import re

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diffsignal as ds
from diffsignal.io import tables
from diffsignal.io.ids import IdIndex, escape, unescape

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 5
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>
~ init term capacity length time b power speed toll type ;
\t1\t3\t0\t0\t0\t0\t4\t0\t0\t1\t;
\t3\t2000000000\t900\t2\t1.5\t4e-71\t16.83\t0\t7\t1;
3 2000000000 800 2 2.5 0.15 0 0 0 1 ;
\t2000000000\t2\t900\t1\t1\t0.15\t4\t0\t0\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 30.5
<END OF METADATA>
~ note
Origin 1
1 : 0; 2:30.5;
"""


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def facts(network):
    links, demand = network.links, network.demand
    arrays = links.tail, links.head, links.free_time_s, links.capacity, demand.volume
    return links.ids, [array.tolist() for array in arrays], network.junctions


@pytest.fixture
def tntp_folder(tmp_path):
    (tmp_path / "a_net.tntp").write_text(NET)
    (tmp_path / "a_trips.tntp").write_text(TRIPS)
    return tmp_path


def with_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


HABITS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows title": lambda text: ("Straßen, März\n\n" + text).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "Excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "header case": with_header(lambda header: header.upper().replace("_", " ").replace(",", " , ")),
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
}


@pytest.mark.parametrize("habit", HABITS)
def test_files_as_people_save_them(toy_folder, habit):
    for path in toy_folder.iterdir():
        saved = HABITS[habit](path.read_text())
        path.write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    assert facts(ds.load_network(toy_folder)) == facts(ds.load_network("toy"))


def test_an_id_saved_as_a_float_matches_unless_ids_collide(toy_folder):
    edit(toy_folder / "demand.csv", "1,4,", "1.0,4.0,")
    edit(toy_folder / "signals.csv", "4,2,2,", "4.0,2.0,2.0,")
    assert facts(ds.load_network(toy_folder)) == facts(ds.load_network("toy"))
    assert IdIndex(["1", "1.0"]).find(["1.0", "1", "1.00"]).tolist() == [1, 0, -1]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("link.csv", "2,1,3,", "2,1,9,", "link.csv, row 3: unknown node '9'"),
        ("link.csv", "2,1,3,", "1,1,3,", "link.csv, row 3: duplicate link_id '1'"),
        ("link.csv", "0.4,1,1800", "-0.4,1,1800", "row 3: length is '-0.4', which is negative"),
        ("link.csv", "0.4,1,1800", "0.4,1,inf", "row 3: capacity is 'inf', which is not a finite"),
        ("link.csv", "0.4,1,1800", "0.4,1,", "row 3: missing capacity"),
        ("link.csv", "0.4,1,1800", "0.4,1,0", "row 3: the capacity is 0"),
        ("link.csv", "0.4,1,1800", '0.4,1,"1,800"', "row 3: capacity is '1,800', which may be"),
        ("link.csv", "0.4,1,1800", "0,4,1,1800", "row 3: 9 cells under a header of 8"),
        ("link.csv", "true,0.4", "maybe,0.4", "row 3: directed is 'maybe'"),
        ("link.csv", ",0.", ",100", "unit of length must be wrong"),
        ("link.csv", "to_node_id", "to", "lacks to_node_id"),
        ("node.csv", "3,1.5", "2,1.5", "node.csv, row 4: duplicate node_id"),
        ("config.csv", "km", "furlong", "long_length is 'furlong'"),
        ("demand.csv", "1,4,800", "1,2,800", "demand.csv, row 2: unknown zone '2'"),
        ("demand.csv", "1,4,800", "1,4,800\n1,4,5", "demand.csv, row 3: duplicate OD pair"),
        ("demand.csv", "1,4,800", "1,4,nan", "row 2: volume is 'nan'"),
        ("demand.csv", "1,4,800", "1,4,0", "no trips"),
        ("demand.csv", "1,4,800", "1,4,800\n4,1,5", "demand.csv, row 3: unreachable"),
        ("signals.csv", "4,2,2", "7,2,2", "signals.csv, row 3: unknown link '7'"),
        ("signals.csv", "4,2,2", "4,2,#N/A", "row 3: phase is '#N/A'"),
        ("link.csv", "0.4,1,1800", "0.4,0,1800", "row 3: lanes is 0"),
        ("signals.csv", "4,2,2", "1,2,1", "row 3: link 1 is in phase 1 twice"),
        ("signals.csv", "4,2,2", "1,5,2", "row 3: link 1 is an approach of junctions 2 and 5"),
    ],
)
def test_wrong_gmns_names_file_row_and_cause(toy_folder, file, old, new, message):
    edit(toy_folder / file, old, new)
    with pytest.raises(ds.InputError, match=re.escape(message)):
        ds.load_network(toy_folder)


def test_gmns_lanes_units_two_way_links_uses_and_vdf_columns(toy_folder):
    (toy_folder / "signals.csv").unlink()
    edit(toy_folder / "config.csv", "km,kph", "feet,mph")
    (toy_folder / "link.csv").write_text(
        "link_id,from_node_id,to_node_id,directed,length,lanes,capacity,free_speed,allowed_uses,"
        "facility_type,VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1\n"
        'a b,1,2,FALSE,5280,2,900,30,"AUTO, BIKE"\n'
        "path,1,4,,,,,,WALK\n"
        "tram,1,4,,,,,,,railway\n"
        "c,2,4,,1,3,900,30,,,1.5,1000,0.15,2\n"
    )
    links = ds.load_network(toy_folder).links
    assert links.ids == ("a b", "c", "a b_rev") and links.tail.tolist() == [0, 1, 1]
    np.testing.assert_allclose(links.free_time_s, [120, 90, 120])
    assert (links.capacity.tolist(), links.beta.tolist()) == ([1800, 1000, 1800], [4, 2, 4])
    assert ds.load_network(toy_folder, length_unit="m").links.free_time_s[0] == pytest.approx(
        120 / 0.3048
    )


@pytest.mark.parametrize(
    ("rows", "message"), [("", "no rows"), ("1,2,1,1800\n4,22,2,1800", "one phase")]
)
def test_signals_that_stop_nobody_draw_a_warning(toy_folder, rows, message):
    (toy_folder / "signals.csv").write_text(f"link_id,junction_id,phase,saturation_flow\n{rows}")
    with pytest.warns(ds.InputWarning, match=message):
        ds.load_network(toy_folder)


def test_missing_units_are_assumed_aloud(toy_folder):
    (toy_folder / "config.csv").unlink()
    with pytest.warns(ds.InputWarning, match="mile"):
        assert ds.load_network(toy_folder).links.free_time_s[0] == pytest.approx(45)


def test_only_node_type_makes_a_centroid(toy_folder):
    (toy_folder / "node.csv").write_text("node_id,zone_id,node_type\n1,1\n2,2\n3,3,Centroid\n4,4\n")
    assert len(ds.Problem(ds.load_network(toy_folder), routes="all").route_set) == 1


def test_a_zone_of_several_nodes_loads_at_any_of_them(toy_folder):
    (toy_folder / "node.csv").write_text("node_id,zone_id\n1,1\n2,\n3,1\n4,4\n")
    with pytest.warns(ds.InputWarning, match="several nodes"):
        assert ds.Problem(ds.load_network(toy_folder)).route_set[0].tolist() == [3, 2]


def test_demand_may_name_nodes_and_intrazonal_trips_are_reported(toy_folder):
    (toy_folder / "node.csv").write_text("node_id,zone_id\n1,7\n2,7\n3,7\n4,7\n")
    (toy_folder / "demand.csv").write_text("orig_taz,dest_taz,total\n1,4,800\n3,3,25\n")
    with pytest.warns(ds.InputWarning) as caught:
        demand = ds.load_network(toy_folder).demand
    assert (demand.volume.tolist(), demand.intrazonal, len(caught)) == ([800], 25, 2)


@pytest.mark.parametrize("text", [",4,1\n1,800,0\n4,0,0\n", "Trips\nzone;1;4\n4;;\n1;0;800,0\n"])
def test_square_demand_joins_by_zone_id(toy_folder, text):
    (toy_folder / "demand.csv").write_text(text)
    assert facts(ds.load_network(toy_folder)) == facts(ds.load_network("toy"))


def test_omx_demand_joins_by_zone_id(toy_folder):
    path = toy_folder / "trips.omx"
    with h5py.File(path, "w") as file:
        file["data/cars"] = [[0, 0], [800.0, 0]]
    with pytest.raises(ds.InputError, match="zone mappings"):
        ds.load_network(toy_folder, demand=path)
    with h5py.File(path, "a") as file:
        file["lookup/taz"] = [4, 1]
    assert facts(ds.load_network(toy_folder, demand=path)) == facts(ds.load_network("toy"))


def test_tntp(tntp_folder):
    network = ds.load_network(tntp_folder, time_unit_s=3.6)
    links = network.links
    assert links.ids == ("1", "2", "3", "4") and network.demand.volume.tolist() == [30.5]
    assert network.nodes.centroid.tolist() == [True, True, False, False]
    np.testing.assert_allclose(links.free_time_s, [0, 5.4, 9, 3.6])
    assert (links.toll[1], links.beta[1], links.alpha[1]) == (7, 16.83, 4e-71)
    assert ds.solve(ds.Problem(network)).total_travel_time_h == pytest.approx(30.5 * 9 / 3600)


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (TRIPS, NET, "swapped"),
        (NET.rsplit("\t2000000000", 1)[0], TRIPS, "declares 4 links but holds 3"),
        (NET[:-12], TRIPS, "row 10: only 6 values"),
        (NET, TRIPS[:-5], "declares 30.5 trips but holds 3"),
        (NET, TRIPS[:-6], "row 6: expected"),
        (NET.replace("1.5", "inf"), TRIPS, "row 8: free_flow_time is 'inf'"),
        (NET.replace("1.5", ""), TRIPS, "row 8: free_flow_time is missing"),
        (NET, TRIPS.replace("2:", "3:"), "row 6: unknown zone '3'"),
        (NET.replace("LINKS> 4", "LINKS> 9e9"), TRIPS, "over the limit"),
    ],
)
def test_wrong_tntp_names_the_cause(tntp_folder, net, trips, message):
    (tntp_folder / "a_net.tntp").write_text(net)
    (tntp_folder / "a_trips.tntp").write_text(trips)
    with pytest.raises(ds.InputError, match=re.escape(message)):
        ds.load_network(tntp_folder)


def test_an_implausible_time_unit_draws_a_warning(tntp_folder):
    with pytest.warns(ds.InputWarning, match="time_unit_s"):
        ds.load_network(tntp_folder, time_unit_s=3600)


def test_a_huge_file_is_refused_unread(toy_folder, monkeypatch):
    monkeypatch.setattr(tables, "MAX_FILE_BYTES", 10)
    with pytest.raises(ds.InputError, match="over the limit"):
        ds.load_network(toy_folder)


@given(st.text("=+-@;%3Bd é\t'1"))
def test_the_escape_is_reversible_and_safe(name):
    assert unescape(escape(name)) == name
    assert ";" not in escape(name) and not escape(name).startswith(tuple("=+-@\t"))
