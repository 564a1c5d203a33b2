"""Options, experiment files and run folders."""

import json
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli

import lossnet
from lossnet.experiment.options import gather


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"l2": 0}, "--l2 0 must be above 0"),
        ({"tol": "nan"}, "finite"),
        ({"stragglers": 10}, "share over 1"),
        ({"stragglers": "150%"}, "share over 1"),
        ({"straggler_nodes": "3,99"}, "no node '99'"),
        ({"graph": "cycle:0"}, "cycle:N"),
        ({"graph": "grid:5"}, "grid:RxC"),
        ({"graph": "gird:2x2"}, "did you mean 'grid'"),
        ({"graph": "regular:5,3"}, "even"),
        ({"graph": "complete:90000"}, "limits"),
        ({"graph": "absent.gml"}, "cannot read absent.gml"),
        ({"method": "cacmd"}, "did you mean 'cacdm'"),
        ({"problem": "ridge"}, "needs --data"),
        ({"problem": "ridge", "data": np.ones((5, 2))}, r"fewer rows \(5\)"),
        ({"problem": "logistic", "data": np.ones((50, 2))}, "two classes"),
        ({"time_unit": "soon"}, "duration"),
        ({"workers": 1.5}, "whole number"),
        ({"fault": "crash:at=3"}, "needs node="),
        ({"fault": "cut:edge=0-7,at=3"}, "no edge"),
        ({"fault": "freeze:node=1,at=3,back=2"}, "back must come after"),
        ({"graph": "path:1", "fault": "crash:node=0,at=1"}, "no node alive"),
        ({"model": "ppp"}, "simulate"),
        ({"time_out": 3}, "did you mean 'timeout'"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(options, cause, monkeypatch):
    monkeypatch.setattr("subprocess.Popen", None)
    with pytest.raises(lossnet.InputError, match=cause):
        lossnet.run(**options)
    assert list(Path().iterdir()) == []


def test_the_command_line_exits_with_2_and_no_traceback():
    done = cli("run", "--l2", "-1", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "lossnet: --l2 '-1' must be above 0\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_experiment_files(encoding):
    Path("study").mkdir()
    Path("study/größe.txt").write_text("a b\nb c\n")
    text = 'graph = "größe.txt"\r\nstraggler-nodes = ["c"]\r\nslowdown = 9\r\ntime_unit = "2ms"\r\n'
    Path("study/e.toml").write_bytes(text.encode(encoding))
    assert gather("study/e.toml", {}).time_unit == 0.002
    result = json.loads(cli("simulate", "study/e.toml", "--slowdown", "3", "--json").stdout)
    assert [node["delay"] for node in result["nodes"]] == [1, 1, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stragler = 0.1", "did you mean 'stragglers'"),
        ("graph = cycle:5", "line 1"),
        ("[run]\ntol = 1", "top level"),
        ("tol = 'small'", "e.toml: tol"),
    ],
)
def test_bad_experiment_files(text, cause):
    Path("e.toml").write_text(text)
    with pytest.raises(lossnet.InputError, match=cause):
        lossnet.run("e.toml")


def test_a_run_folder_repeats_its_run_even_from_python_objects():
    rng = np.random.default_rng(0)
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, 3, "km")
    frame = pd.DataFrame(rng.normal(size=(40, 2)), columns=["a", "b"])
    frame = frame.assign(kind=rng.choice(["x", "y"], 40), site=[str(node) for node in graph] * 10)
    first = lossnet.simulate(
        graph=graph,
        edge_delay="km",
        delays={(0, 1): 5},
        problem="logistic",
        data=frame,
        target="kind",
        split="column:site",
        fault="drop:p=0.01",
        seed=4,
        out="first",
    )
    shutil.move("first", "moved")
    again = lossnet.simulate("moved/experiment.toml")
    assert again.converged and again.coefficients == first.coefficients
    assert again.units_to_tol == first.units_to_tol


def test_a_changed_input_is_pointed_out():
    Path("g.txt").write_text("0 1\n1 2\n")
    lossnet.simulate(graph="g.txt", out="out")
    Path("g.txt").write_text("0 1\n1 2\n2 0\n")
    with pytest.warns(UserWarning, match="g.txt has changed"):
        lossnet.simulate("out/experiment.toml")


def test_names_stay_text_in_spreadsheets():
    result = lossnet.simulate(graph=nx.Graph([("=1+1", "@a,\nb")]))
    edge = pd.read_csv(result.folder / "edges.csv").iloc[0]
    assert (edge.source, edge.target) == ("'=1+1", "'@a,\nb")


def test_iterates_are_thinned_once_they_are_large(monkeypatch):
    monkeypatch.setattr("lossnet.results.folder.ALL_ITERATES_BYTES", 800)
    result = lossnet.simulate(graph="cycle:10")
    assert 10 < len(result.iterates) < 20 < len(result.curve["error"])
    np.testing.assert_array_equal(result.iterates[-1], [node.x for node in result.nodes])


def test_a_format_1_folder_opens():
    result = lossnet.load(ROOT / "tests" / "format-1")
    assert result.converged and result.x == pytest.approx([1 / 3])
    assert result.iterates.shape == (len(result.curve["error"]), 3, 1)
    assert lossnet.simulate(ROOT / "tests" / "format-1" / "experiment.toml").converged


def test_other_folders_are_named():
    with pytest.raises(lossnet.InputError, match="not a run folder"):
        lossnet.load(".")
    Path("result.json").write_text('{"format": 2}')
    with pytest.raises(lossnet.InputError, match="format 2"):
        lossnet.load(".")
