from pathlib import Path

import pytest
from hypothesis import given, settings

from controller.errors import InputError
from tests.support.fuzz import damaged

CONTENTS = "contents: {video: {replica_capacity: 100}}\n"
CONFIG = f"""{CONTENTS}distances: {{table: t.csv}}
sites:
  ams: {{max_replicas: 9}}
  zürich: {{max_replicas: 9}}
access_nodes:
  paris:
  new-york:
"""
CLEAN = "node,ams,zürich\nparis,9.5,12\nnew-york,80,\n"
DISTANCES = {"paris": {"ams": 9.5, "zürich": 12}, "new-york": {"ams": 80}}


def distances(config):
    return {name: node.distances for name, node in config.access_nodes.items()}


@pytest.fixture
def read(load):
    def read(data, config=CONFIG):
        Path("t.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        return distances(load(config))

    return read


SAVED = {
    "clean": CLEAN,
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
    "title": "Round trips\nparis\nProbe,ams\n\n" + CLEAN,
    "trailing-commas": CLEAN.replace("\n", ",,\n"),
    "pairs": "source,destination,avg\nparis,ams,9.5\nparis,zürich,12\nnew-york,ams,80\n",
    "pairs-reversed": "Min;To;From;Avg\n1;Paris;AMS;9,5\n1;Paris;Zurich;12\n1;New York;AMS;80\n",
    "long-labels": ",EU (Amsterdam) ams,CH Zürich\nEU (Paris),9.5,12\nUS New York 1,80,\n",
    "similar-labels": "node,ams,ams-2,zürich\nparis,9.5,1,12\nparis texas,1,1,1\nnew-york,80,1,\n",
    "spelling": ", AMS , Zurich\nParis, 9.5, 12\nNew York, 80, -\n",
    "units": "node,ams,zürich\nparis,9.5 ms,12ms\nnew-york,80ms,inf\n",
    "transposed": "site,paris,new-york\nams,9.5,80\nzürich,12,\n",
    "no-corner": '"ams","zürich"\n"paris",9.5,12\n"new-york",80,NA\n',
    "names-last": "zürich,ams,node\n12,9.5,paris\n,80,new-york\n",
    "others": "n,node,lhr,ams,zürich\n1,rome,?,?,?\n2,new-york,?,80,\n3,paris,?,9.5,12\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_distances(read, way):
    assert read(SAVED[way]) == DISTANCES


def everywhere(*names):
    sites = ", ".join(f"{name}: {{max_replicas: 1}}" for name in names)
    nodes = ", ".join(f"{name}: {{}}" for name in names)
    return f"{CONTENTS}distances: {{table: t.csv}}\nsites: {{{sites}}}\naccess_nodes: {{{nodes}}}"


def test_an_asymmetric_table_is_read_from_row_to_column(read):
    found = read(",no,010\nno,,7\n010,8,\n", everywhere("no", "010"))
    assert found == {"no": {"no": 0, "010": 7}, "010": {"no": 8, "010": 0}}


def test_names_may_be_numbers(read):
    found = read("id,1,2,3\n1,0,2,1\n2,1,0,2\n3,2,1,0\n", everywhere("1", "2"))
    assert found == {"1": {"1": 0, "2": 2}, "2": {"1": 1, "2": 0}}


def test_a_triangle_holds_both_ways(read, caplog):
    found = read(",a,b,c\na\nb,1\nc,2,3\n", everywhere(*"abc"))
    assert [list(row.values()) for row in found.values()] == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]
    assert "distances hold both ways" in caplog.text


def test_a_zero_between_two_places_is_a_warning(read, caplog):
    read(",a,b\na,0,1\nb,1,0\n", everywhere("a", "b"))
    assert not caplog.text
    assert read(CLEAN.replace("80", "0.0"))["new-york"] == {"ams": 0}
    assert "t.csv:3: the distance is 0 from new-york to ams" in caplog.text


def test_written_distances_win_and_need_no_row(read):
    config = CONFIG.replace("paris:", "paris: {distances: {ams: 1}}\n  rome: {distances: {ams: 2}}")
    assert read(CLEAN, config) == DISTANCES | {
        "paris": {"ams": 1, "zürich": 12},
        "rome": {"ams": 2},
    }


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN.replace("paris", "parris"), "f.yaml:7: access_nodes.paris: is not in .*'parris'"),
        (CLEAN.replace("ams", "lhr"), "f.yaml:4: sites.ams: is not in"),
        (CLEAN + "paris,1,2\n", "t.csv:4: paris already has a row, on line 2"),
        (CLEAN.replace("zürich", "zürich,AMS"), "t.csv:1: there are two columns for ams"),
        (CLEAN.replace("9.5", "9,5"), "t.csv:2: more cells than the header"),
        (CLEAN.replace("80", "far"), "t.csv:3: 'far' is not a number"),
        (CLEAN.replace("80", "-80"), "t.csv:3: '-80' is negative"),
        (CLEAN.replace("12", "12ms").replace("80", "80km"), "t.csv:3: '80km' is not in ms"),
        ("ams,zürich\n9.5,12\n", "t.csv:2: no row is named after an access node"),
        ("a,b,c\nparis,ams,9\nparis,zürich,12\n", "t.csv:1: .*expected a matrix.*or pairs"),
        (CLEAN.replace("80,", "80"), "t.csv:3: fewer cells than the header"),
        (CLEAN.replace("ams", "ams 1,ams 2"), "t.csv:1: there are two columns for ams"),
        ("from,to,min,max\nparis,ams,9,12\n", "t.csv:1: 'min', 'max' could each be the distance"),
        ("from,to,ms\nparis,ams,9\nparis,ams,8\n", "t.csv:3: line 2 gives another distance"),
    ],
)
def test_a_fault_names_its_line_and_cause(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


@settings(max_examples=300)
@given(damaged(CLEAN) | damaged(SAVED["no-corner"]) | damaged(SAVED["pairs"]))
def test_a_damaged_table_gives_distances_or_a_clear_error(read, tmp_path, data):
    try:
        found = read(data)
    except InputError as error:
        assert str(error).startswith((f"{tmp_path}/t.csv:", "f.yaml:"))
    else:
        assert all(0 <= length <= 1e12 for row in found.values() for length in row.values())


def test_coordinates_are_a_great_circle_apart(load):
    config = load(f"""{CONTENTS}distances: {{scale: 0.01}}
sites:
  east: {{max_replicas: 1, coordinates: {{latitude: 0, longitude: 179.5}}}}
  pole: {{max_replicas: 1, coordinates: {{latitude: 90, longitude: 0}}}}
access_nodes:
  west: {{coordinates: {{latitude: 0, longitude: -179.5}}}}
""")
    assert distances(config)["west"] == pytest.approx({"east": 1.11195, "pole": 100.076})


def test_a_folder_is_no_table(load):
    Path("t.csv").mkdir()
    with pytest.raises(InputError, match=r"f\.yaml:2: distances\.table: .*t\.csv is a folder"):
        load(CONFIG)
