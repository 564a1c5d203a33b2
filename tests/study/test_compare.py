import base64
import json
import re
import signal
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
import pandas as pd
import pytest
from helpers import EXAMPLES, background, cli, read, wait_for

import lossnet

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")


def test_a_sweep_keeps_runs_that_did_not_converge_in_view():
    rule = f"{EXAMPLES}/overrelaxed.py:OverRelaxed"
    comparison = lossnet.compare(
        graph="cycle:10",
        stragglers=0.2,
        methods=["sync", "cacdm+paper", rule],
        sweep={"slowdown": [1, 30]},
        simulate=True,
        max_units=700,
        out="out",
    )
    runs = pd.read_csv("out/runs.csv")
    assert len(runs) == 18
    rows = {(row["setting"], row["method"]): row for row in comparison.summary}
    medians = runs.query("value == 1").groupby("method").units_to_tol.median()
    assert rows["slowdown 1", "cacdm+paper"]["speedup"] == medians["sync"] / medians["cacdm+paper"]
    unfinished = rows["slowdown 30", "cacdm+paper"]
    assert unfinished["other_statuses"] == ["timeout"] and unfinished["median"] == float("inf")
    delays = {(r.seed, tuple(n.delay for n in r.nodes)) for r in comparison.results[9:]}
    assert len(delays) == len({placement for _, placement in delays}) == 3
    assert "not reached" in comparison.report.read_text()
    assert {path.suffix for path in Path("out/report-figures").glob("time-by-slowdown.*")} == {
        ".png",
        ".svg",
        ".pdf",
    }


def test_an_interrupted_cluster_comparison_resumes():
    flags = (
        "compare",
        "--graph",
        "cycle:8",
        "--methods",
        "cdm,overlap",
        "--seeds",
        "2",
        "--out",
        "out",
        "--json",
    )
    with background(*flags) as process:
        wait_for(lambda: read("out/runs.csv"))
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    first = read("out/runs.csv").splitlines()[1]
    assert "other tol" in cli(*flags, "--tol", "1e-3").stderr
    assert [row["converged"] for row in json.loads(cli(*flags).stdout)["summary"]] == [2, 2]
    assert read("out/runs.csv").splitlines()[1] == first
    assert pd.read_csv("out/runs.csv").time_unit.nunique() == 1
    assert "simulated" in read(next(Path("out/report-figures").glob("error-*.svg")))


def test_a_sweep_of_graphs_keeps_their_commas():
    done = cli(
        "compare",
        "--simulate",
        "--methods",
        "cdm",
        "--seeds",
        "1",
        "--sweep",
        "graph=regular:6,3,cycle:4",
    )
    assert "graph regular:6,3" in done.stdout and "graph cycle:4" in done.stdout


def test_a_single_runs_method_and_seed_carry_over():
    results = lossnet.compare(
        graph="path:3", method="overlap", seed=7, seeds=1, simulate=True
    ).results
    assert (results[-1].method, {result.seed for result in results}) == ("overlap", {7})


def test_a_run_that_never_started_has_a_report():
    lossnet.run(startup_timeout="1ms", out="out")
    assert "not ready after" in lossnet.report("out").read_text()


def test_the_page_is_offline_and_names_stay_text():
    name = r"<script>$\alert{$&"
    lossnet.simulate(
        graph=nx.cycle_graph([name, "b", "c"]), fault=f"crash:node={name},at=5", out="out"
    )
    page = lossnet.report("out").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    images = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    assert len(images) == 3 and all(ElementTree.fromstring(i).tag.endswith("svg") for i in images)
    assert b"crash &lt;script" in images[0]


def test_a_report_overwrites_only_a_report_and_runs_no_code():
    Path("rule.py").write_text(
        "import lossnet, pathlib\npathlib.Path('ran').touch()\nclass R(lossnet.UpdateRule): ..."
    )
    lossnet.run(graph="path:2", method="rule.py:R", out="out")
    Path("ran").unlink()
    assert lossnet.report("out") == lossnet.report("out") and not Path("ran").exists()
    Path("notes.html").write_text("mine")
    with pytest.raises(lossnet.InputError, match="not a lossnet report"):
        lossnet.report("out", out="notes.html")
