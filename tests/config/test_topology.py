from math import inf
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

from controller.config.topology import read_topology
from controller.errors import InputError
from tests.support.fuzz import damaged

DEGREE_KM = 111.19508

# Along the equator. Two junctions share a label and have no coordinates; one link is doubled.
NODES = [
    {"label": "São Tomé", "Latitude": 0, "Longitude": 0},
    {"label": "None"},
    {"label": "None"},
    {"label": "Far East", "Latitude": 0, "Longitude": 3},
]
LINKS = [(0, 1, {}), (1, 2, {}), (2, 3, {}), (3, 2, {})]


def gml(nodes=NODES, links=LINKS):
    def pairs(attributes):
        return " ".join(f'{key} "{value}"' for key, value in attributes.items())

    lines = [f"node [ id {at} {pairs(node)} ]" for at, node in enumerate(nodes)]
    lines += [f"edge [ source {a} target {b} {pairs(link)} ]" for a, b, link in links]
    return "\n".join(["graph [", *lines, "]"])


def graphml(nodes=NODES, links=LINKS):
    def data(attributes):
        return "".join(f'<data key="d{key}">{value}</data>' for key, value in attributes.items())

    names = sorted({name for each in [*nodes, *(link for *_, link in links)] for name in each})
    keys = "".join(f'<key id="d{name}" attr.name="{name}"/>' for name in names)
    lines = [f'<node id="{at}">{data(node)}</node>' for at, node in enumerate(nodes)]
    lines += [f'<edge source="{a}" target="{b}">{data(link)}</edge>' for a, b, link in links]
    top = f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}<graph>'
    return "\n".join([top, *lines, "</graph></graphml>"])


either_format = pytest.mark.parametrize("write", [gml, graphml])


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "map").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_topology(tmp_path / "map")

    return read


@either_format
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_published_map_loads_and_says_what_was_assumed(read, write, encoding):
    topology = read(("\r\n" + write()).encode(encoding))
    assert topology.nodes == ("São Tomé", "None#1", "None#2", "Far East")
    np.testing.assert_allclose(topology.distances()[0], np.arange(4) * DEGREE_KM, rtol=1e-3)
    assert topology.assumptions == (
        "nodes that share a label also get their id: None#1, None#2",
        "a link with no length is the great circle between its ends, in km",
        "nodes with no coordinates lie amid their neighbours: None#1, None#2",
        "only the shortest of parallel links counts, and no loop: 1 left out",
    )


@either_format
@pytest.mark.parametrize(
    ("lengths", "distances", "assumed"),
    [
        ([5, 0, 9, 2], [0, 5, 5, 7], "the length of a link is its 'latency'"),
        (["", 4, 6, 8], [0, 6, 10, 16], "links of unknown length get the median, 6"),
    ],
)
def test_lengths_in_the_file_win_over_coordinates(read, write, lengths, distances, assumed):
    links = [(a, b, {"latency": n}) for (a, b, _), n in zip(LINKS, lengths, strict=True)]
    topology = read(write(links=links))
    assert topology.distances(["São Tomé"]).tolist() == [distances]
    assert assumed in "".join(topology.assumptions)


def test_a_bare_graph_counts_links(read):
    topology = read(gml([{}] * 4, LINKS[:2]))
    assert topology.distances(["0"]).tolist() == [[0, 1, 2, inf]]
    assert "the graph has 2 parts" in topology.assumptions[-1]


def test_a_dead_end_with_no_coordinates_is_not_taken_to_be_next_door(read):
    topology = read(gml(NODES, [(0, 3, {}), (3, 1, {})]))
    assert topology.distances(["Far East"])[0, 1] == pytest.approx(3 * DEGREE_KM)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gml(links=[(0, 9, {})]), "map:6: the target '9' is not a node's id"),
        (graphml(links=[(0, 1, {"length": -1})]), "map:6: length must be a number from 0"),
        (graphml([{"Latitude": 91}] * 4), "map:2: latitude must be a number from -90 to 90"),
        (gml().replace("id 1", "id 0"), "map:3: the node id '0' is repeated"),
        (gml()[:-1], r"map:1: this \[ is never closed"),
        (graphml().replace("</node>", "", 1), "map:10: not valid XML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]>' + graphml(), "map:1: XML entities are not read"),
        ("node,ams\nparis,9", "map:1: not GraphML or GML"),
        ("", "no nodes found"),
    ],
)
def test_a_fault_names_its_line_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@settings(max_examples=300)
@given(damaged(gml()) | damaged(graphml()))
def test_a_damaged_map_gives_distances_or_a_clear_error(read, tmp_path, data):
    try:
        topology = read(data)
    except InputError as error:
        assert str(error).startswith(f"{tmp_path}/map:")
    else:
        assert (topology.distances() >= 0).all()


CONFIG = """\
contents: {video: {replica_capacity: 100}}
distances: {topology: map, scale: 0.01}
sites:
  hub: {max_replicas: 9, topology_node: Far East}
access_nodes:
  sao-tome:
  far-east:
"""


def test_a_config_takes_its_distances_from_the_map(load, caplog):
    Path("map").write_text(gml(), encoding="utf-8")
    nodes = load(CONFIG).access_nodes.values()
    assert [node.distances["hub"] for node in nodes] == pytest.approx([3.33585, 0])
    assert "assumed: nodes with no coordinates" in caplog.text
    with pytest.raises(InputError, match=r"f\.yaml:4: .*did you mean 'Far East'"):
        load(CONFIG.replace("Far East", "Far Eest"))
