"""Round trips and bandwidths as they are measured and published."""

import json
from pathlib import Path

import networkx as nx
import pytest
from common import simulate

import lossnet
from lossnet.experiment.network import build_network
from lossnet.experiment.options import gather

PINGS = """src,dst,when,min,avg,max
a,b,2025-02-01 10:00:00,1,8,99
b,a,2025-02-01 10:00:05,1,12,99
a,c,2025-02-01 10:00:10,1,30,99
a,c,2025-02-01 10:00:15,,,
b,c,2025-02-01 10:00:20,1,20,99
"""


def network(notes=None, **options):
    return build_network(
        gather(None, {"graph": "cycle:3", **options}), [] if notes is None else notes
    )


def written(text, name="t.txt"):
    Path(name).write_text(text if isinstance(text, str) else json.dumps(text))
    return name


def test_a_pairs_pings_count_by_their_mean_however_the_file_is_given():
    file = written(PINGS)
    assert network(rtt=file, rtt_column="AVG").rtt.tolist() == [10, 30, 20]
    assert network(notes := [], graph=file, rtt="avg").rtt.tolist() == [10, 30, 20]
    assert "mean" in notes[0] and "left out 1 measurements" in notes[1]
    with pytest.raises(lossnet.InputError, match="min, avg, max; name one with --rtt-column"):
        network(rtt=file)
    with pytest.raises(lossnet.InputError, match="did you mean 'avg'"):
        network(rtt=file, rtt_column="avrg")


@pytest.mark.parametrize(
    "table",
    [
        "# Pings\n\n| from \\ to | A | B | C |\n|:--|--:|--:|--:|\n| **A** | - | 10 ms | 30 ms |\n"
        "| **B** | 10 ms | - | 20 ms |\n| `C` | 30 ms | 20 ms | - |\n\nMeasured in May.\n",
        "source | target | rtt\n--- | --- | ---\nA | B | 10,0\nA | C | 30,0\nB | C | 20,0\n",
        {"0-1": 10, "0-2": [25, 35], "1-2": "20 ms"},
        {"data": {"eu-a-1-eu-b-1": 10, "eu-a-1-us-c-2": 30, "eu-b-1-us-c-2": 20}},
        {
            "a->b": {"rtt": 10, "loss": 0},
            "a->c": {"rtt": 30, "loss": 0},
            "b->c": {"rtt": 20, "loss": 1},
        },
        {"a": {"b": [9, 11], "c": [30]}, "b": {"c": [20]}},
        "end1,end2,time\nEU,NA,10\nEU,None,30\nNA,None,20\n",
    ],
)
def test_tables_of_round_trips(table):
    assert network(rtt=written(table)).rtt.tolist() == [10, 30, 20]


def test_a_tables_numbers_take_the_scale_and_their_unit_is_noticed():
    file = written("from,to,rtt_us\na,b,10000\na,c,30000\nb,c,20000\n")
    assert network(rtt=file, delay_scale=0.001).rtt.tolist() == [10, 30, 20]
    network(notes := [], rtt=file)
    assert "--delay-scale 0.001" in notes[0]


def test_advice_about_the_format_reaches_the_file():
    unclear = written("0 1 2\n1 2 0\n2 0 1\n")
    with pytest.raises(lossnet.InputError, match="give --graph-format"):
        network(graph="path:2", rtt=unclear)
    assert network(graph="path:2", rtt=unclear, graph_format="edges").rtt.tolist() == [2]
    with pytest.raises(lossnet.InputError, match="source,target,rtt") as caught:
        network(graph=written("0 1\n", "g.txt"), rtt=unclear)
    assert "--graph-format" not in str(caught.value)


@pytest.mark.parametrize(
    "flag",
    [
        {"delay_scale": 2},
        {"delay_scale": 2, "rtt": "5ms"},
        {"rtt_column": "avg"},
        {"graph_format": "edges"},
    ],
)
def test_a_flag_that_cannot_apply_is_refused(flag):
    with pytest.raises(lossnet.InputError, match=f"--{next(iter(flag)).replace('_', '-')} needs"):
        network(**flag)


@pytest.mark.parametrize(
    ("rate", "bits"),
    [
        ("8Kibit", 8192), ("1 MiB/s", 8 * 2**20), ("94.1 Mbits/sec", 94.1e6), ("2 MBytes/sec", 2**24),
        ("12MB/s", 96e6), ("1Gbps", 1e9), ("5 kbit/s", 5e3), ("3MBit", 3e6),
    ],
)  # fmt: skip
def test_rates_as_tools_write_them(rate, bits):
    assert network(bandwidth=rate).megabits == pytest.approx([bits / 1e6] * 3)


@pytest.mark.parametrize(
    "text",
    [
        "node,bandwidth\n1,2Mbit\n0,8 Mbit\n",
        "0 1MB/s\n1 2Mbps\n",
        "uplink_mbps;site\n8,0;0\n2,0;1\n",
    ],
)
def test_each_node_sends_at_its_own_bandwidth(text):
    result = simulate(graph="path:2", dim=10_000, method="sync", bandwidth=written(text))
    # One round is exact, and ends when the slower node's 80 kB have arrived.
    assert result.time_to_tol == pytest.approx(0.32, rel=0.03)
    assert network(graph="path:2", bandwidth="t.txt").megabits.tolist() == [8, 2]


def test_a_bandwidth_from_the_nodes_attribute_is_kept_in_the_run_folder():
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, {0: "8Mbit", 1: "2Mbit"}, "up")
    first = lossnet.simulate(graph=graph, dim=10_000, method="sync", bandwidth="up", out="out")
    assert lossnet.simulate("out").time_to_tol == first.time_to_tol == pytest.approx(0.32, rel=0.03)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5Mbit\n1,5Mbit\n", "no bandwidth for node 2"),
        ("node,bandwidth\n0,5\n", "line 2.*with a unit"),
    ],
)
def test_a_table_of_bandwidths_that_leaves_doubt_is_refused(text, cause):
    with pytest.raises(lossnet.InputError, match=cause):
        network(bandwidth=written(text))


def gexf(body, mode=""):
    return written(
        f'<gexf xmlns="http://gexf.net/1.3"><graph {mode}>{body}</graph></gexf>', "g.gexf"
    )


def test_gexf_with_nesting_defaults_and_short_numbers():
    file = gexf(
        '<attributes class="node"><attribute id="s" title="slow" type="short"><default>3</default>'
        '</attribute></attributes><nodes><node id="x"><attvalues><attvalue for="s" value="1"/></attvalues>'
        '<nodes><node id="y"/><node id="z"/></nodes><edges><edge source="y" target="z" weight="7"/></edges>'
        '</node></nodes><edges><edge source="x" target="y"/></edges>'
    )
    assert network(graph=file, edge_delay="weight").delay.tolist() == [1, 7]
    assert network(graph=file, node_delay="slow").node_delay.tolist() == [1, 3, 3]


def test_a_dynamic_gexf_is_merged_with_a_warning():
    body = '<nodes><node id="x"/><node id="y"/></nodes><edges><edge source="x" target="y" end="4"/></edges>'
    assert len(network(notes := [], graph=gexf(body, 'mode="dynamic"')).edges) == 1
    assert "all times" in notes[0]


def test_pajek_with_default_weights_and_two_modes():
    weighted = written("*Vertices 3\n*Edges\n1 2\n2 3 4\n")
    assert network(graph=weighted, edge_delay="weight").delay.tolist() == [1, 4]
    two_modes = written("*Vertices 4 2\n*Matrix\n1 1\n0 1\n")
    assert network(graph=two_modes).edges.tolist() == [[0, 2], [0, 3], [1, 3]]


def test_several_columns_with_no_header_need_a_number_and_lost_pings_do_not_count():
    file = written("a b 1 10\na b 2 0\na b 3 -1\na c 1 30\nb c 1 20\n")
    with pytest.raises(lossnet.InputError, match="3, 4; name one with --rtt-column"):
        network(rtt=file)
    assert network(rtt=file, rtt_column=4).rtt.tolist() == [10, 30, 20]
    assert network(rtt=file, rtt_column=3).rtt.tolist() == [2, 1, 1]
