"""A node's name is never taken for a count."""

from pathlib import Path

import pytest

import lossnet
from lossnet.cli.summary import of_plan, of_run
from lossnet.results.display import some_nodes


def test_a_plan_says_how_many_stragglers_and_which():
    text = of_plan(lossnet.plan(graph="path:5", straggler_nodes="3"))
    assert "1 of 5: node 3\n" in text and "edge 2 – 3:" in text


def test_a_name_that_could_be_read_as_several_is_quoted():
    assert some_nodes(["1, 2", "none", "b c"], 9) == "3 of 9: nodes '1, 2', none, 'b c'"
    assert some_nodes([], 9) == "none"


def test_parts_and_numbered_columns_are_named_as_such():
    Path("d.csv").write_text("7,y\n" + "".join(f"{k},{k * k}\n" for k in range(12)))
    result = lossnet.simulate(
        graph="path:3",
        problem="ridge",
        data="d.csv",
        target="y",
        header="yes",
        fault="cut:edge=1-2,at=1",
    )
    text = of_run(result)
    assert "2 of 3: nodes 0, 1; column 7 = " in text and "1 of 3: node 2; " in text


@pytest.mark.usefixtures("no_figures")
def test_a_setting_names_its_stragglers():
    done = lossnet.compare(
        graph="path:3", methods="cdm", sweep="straggler-nodes=0,2", simulate=True, seeds=1, jobs=1
    )
    assert [row["setting"] for row in done.summary] == [
        "straggler at node 0",
        "straggler at node 2",
    ]
