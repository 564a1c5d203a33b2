"""Run folders."""

import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lossnet

FORMAT_1 = Path(__file__).with_name("format-1")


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
    result = lossnet.load(FORMAT_1)
    assert result.converged and result.x == pytest.approx([1 / 3])
    assert result.iterates.shape == (len(result.curve["error"]), 3, 1)
    assert lossnet.simulate(FORMAT_1 / "experiment.toml").converged


def test_other_folders_are_named():
    with pytest.raises(lossnet.InputError, match="not a run folder"):
        lossnet.load(".")
    Path("result.json").write_text('{"format": 99}')
    with pytest.raises(lossnet.InputError, match="format 99"):
        lossnet.load(".")
