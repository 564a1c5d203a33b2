import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import topohub
from helpers import EXAMPLES, assert_solved

import lossnet
from lossnet.experiment.network import build_network
from lossnet.experiment.options import gather


def network(graph, content=None, encoding="utf-8", **options):
    if content is not None:
        Path(graph).write_bytes(content.encode(encoding))
    notes = []
    return build_network(gather(None, {"graph": graph, **options}), notes), " ".join(notes)


def named_edges(net):
    return {frozenset(net.names[k] for k in edge) for edge in net.edges}


def pairs(text):
    return {frozenset(pair.split("-")) for pair in text.split()}


@pytest.mark.parametrize(
    ("spec", "nodes", "edges"),
    [
        ("cycle:1", 1, 0),
        ("cycle:2", 2, 1),
        ("path:5", 5, 4),
        ("star:20", 20, 19),
        ("complete:5", 5, 10),
        ("grid:3x12", 36, 57),
        ("torus:3x4", 12, 24),
        ("regular:64,4", 64, 128),
        ("barbell:4,2", 10, 15),
        ("hypercube:4", 16, 32),
        ("exponential:16", 16, 56),
        ("small-world:30,4,0.2", 30, 60),
    ],
)
def test_generated_sizes(spec, nodes, edges):
    net, _ = network(spec)
    assert net.names == [str(k) for k in range(nodes)] and len(net.edges) == edges


def test_numbering():
    assert pairs("0-1 0-12 11-23") <= named_edges(network("grid:3x12")[0])
    assert named_edges(network("star:4")[0]) == pairs("0-1 0-2 0-3")


@pytest.mark.parametrize(
    "spec", ["geometric:40", "erdos-renyi:40,0.1", "small-world:40", "regular:40,3"]
)
def test_random_graphs_are_seeded_and_connected(spec):
    a, b, c = (network(spec, seed=seed)[0] for seed in (1, 1, 2))
    assert named_edges(a) == named_edges(b) != named_edges(c)
    assert nx.is_connected(nx.Graph(a.edges.tolist()))


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 3\n3 4\n",
        "# ring\n1\t2\n\n2\t3 # near\n3\t4",
        "source,target\r\n1,2\r\n2,3\r\n3,4\r\n",
        "\ufeffVon;Nach\n1;2\n2;3\n3;4\n;\n",
        "My network\nfrom,to\n1,2\n2,3\n3,4\n",
        "% KONECT\n1  2 5\n2 3 5\n 3 4 5\n",
        "1.0 2.0\n2.0 3.0\n3.0 4.0\n",
        ",source,target\n0,1,2\n1,2,3\n2,3,4\n",
        '"1","2"\n"2","3"\n"3","4"\n',
        "1 2 {'a': 1, 'b': 2}\n2 3 {}\n3 4 {}\n",
        "id,source,target\n7,1,2\n8,2,3\n9,3,4\n",
        "1 2\n2 1\n2 3\n3 3\n3 4\n",
        ",1,2,3,4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,1\n4,0,0,1,0\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_one_path_saved_in_many_ways(content, encoding):
    net, _ = network("g.txt", content, encoding)
    assert net.names == ["1", "2", "3", "4"] and named_edges(net) == pairs("1-2 2-3 3-4")


def test_a_first_edge_is_not_taken_for_a_header():
    assert named_edges(network("g.txt", "a b\nb c\n")[0]) == pairs("a-b b-c")
    with pytest.raises(
        lossnet.InputError, match=r"disconnected, in 2 parts: \{x, y, z\}, \{p, q\}"
    ):
        network("g.txt", "p q\nx y\ny z\n")


def test_matrices():
    assert named_edges(network("g.csv", "0,1,0\n1,0,1\n0,1,0\n")[0]) == pairs("0-1 1-2")
    assert network("g.csv", "0,1,4\n1,2,5\n2,0,6\n", edge_delay="weight")[0].delay.tolist() == [
        4,
        6,
        5,
    ]
    np.savetxt("g.txt", nx.to_numpy_array(nx.cycle_graph(5)))
    np.save("g.npy", nx.to_numpy_array(nx.cycle_graph(5)))
    assert len(network("g.txt")[0].edges) == len(network("g.npy")[0].edges) == 5


def test_one_way_graphs_need_the_flag():
    with pytest.raises(lossnet.InputError, match=r"0→1.*--undirected"):
        network(nx.path_graph(3, nx.DiGraph))
    assert len(network(nx.path_graph(3, nx.DiGraph), undirected=True)[0].edges) == 2
    net, notes = network(nx.path_graph(3).to_directed())
    assert len(net.edges) == 2 and "merged 2" in notes


def test_untidy_gml():
    text = """Creator "someone"
    graph [
      node [ id 0 label "Köln" ] node [ id 1 label "None" ] node [ id 2 label "None" ] node [ id 7 ]
      edge [ source 0 target 1 km 9 ] edge [ source 1 target 0 km 4 ] edge [ source 1 target 2 km 2 ]
      edge [ source 2 target 2 ] edge [ source 2 target 7 km 0 ]
    ]"""
    net, notes = network("g.gml", text, "cp1252", edge_delay="km")
    assert net.names == ["Köln", "None#1", "None#2", "7"] and net.delay.tolist() == [4, 2, 1]
    assert "merged 1" in notes and "1 self-loops" in notes and "1 of 3 edges" in notes


@pytest.mark.parametrize("form", ["graphml", "links", "edges"])
def test_attributes_give_delays(form):
    graph = nx.Graph([("a", "b", {"km": 300}), ("b", "c", {"km": 100})])
    nx.set_node_attributes(graph, {"a": 50, "b": 50, "c": 800}, "cost")
    if form == "graphml":
        nx.write_graphml(graph, "g")
    else:
        Path("g").write_text(json.dumps(nx.node_link_data(graph, edges=form)))
    net, _ = network("g", edge_delay="km", node_delay="cost", delay_scale=0.01)
    assert net.names == ["a", "b", "c"] and net.delay.tolist() == [3, 8]


@pytest.mark.parametrize(
    "content",
    [
        "node,delay\n1,2.5\n3,40\n",
        "1 2.5\n3 40\n",
        "Delays\n\nNode;Delay;\n1;2,5;\n3;40;\n",
        "delay\tnode\n2.5\t1\n40\t3\n",
        ",node,delay\n0,1,2.5\n1,3,40\n",
    ],
)
def test_delay_tables(content):
    Path("delays.csv").write_text(content)
    net, _ = network("path:4", delays="delays.csv", straggler_nodes="0", slowdown=7)
    assert net.node_delay.tolist() == [7, 2.5, 1, 40] and net.delay.tolist() == [7, 2.5, 40]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2\n9,3\n", "line 2: the graph has no node '9'"),
        ("1,2\n2,-1\n", "positive"),
        ("1,2\n2,fast\n", "'fast'"),
        ("1,2\n1,3\n", "twice"),
        ("1;1,000\n", "--decimal"),
        ("1,2\n2,\n", "line 2"),
    ],
)
def test_bad_delay_tables(content, cause):
    Path("delays.csv").write_text(content)
    with pytest.raises(lossnet.InputError, match=cause):
        network("path:4", delays="delays.csv")


def test_every_published_topology_loads():
    data = Path(topohub.__file__).parent / "data"
    files = [path for source in ("topozoo", "sndlib") for path in (data / source).glob("*.json")]
    assert len(files) > 200
    for path in files:
        graph = nx.node_link_graph(json.loads(path.read_text()), edges="edges")
        if nx.is_connected(graph):
            net, _ = network(str(path), edge_delay="dist")
            assert named_edges(net) == {frozenset(map(str, edge)) for edge in graph.edges}
        else:
            with pytest.raises(lossnet.InputError, match="disconnected"):
                network(str(path))


def test_the_backbone_example():
    result = lossnet.run(EXAMPLES / "backbone.toml", tol=1e-12)
    assert_solved(result, [1 / 11])
    assert "Los Angeles,Houston" in (text := (result.folder / "edges.csv").read_text())
    assert ",11.035," in text
