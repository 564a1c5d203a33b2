"""A folder goes on working where it is moved to, with its inputs or without."""

import html
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import cli

import lossnet
from lossnet.results.provenance import rehome

pytestmark = pytest.mark.filterwarnings("error")
RUN = {"graph": "net/g.txt", "data": "values.csv", "method": "rule.py:R"}
STUDY = {
    "graph": "net/g.txt", "data": "values.csv", "methods": "sync,rule.py:R", "simulate": True, "jobs": 1,
    "out": "runs/c",
}  # fmt: skip


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "home/net").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "home")
    Path("net/g.txt").write_text("0 1\n1 2\n")
    Path("values.csv").write_text("a\n1\n2\n9\n")
    Path("rule.py").write_text("import lossnet\nclass R(lossnet.UpdateRule): ...\n")
    return tmp_path / "home"


def move_all(home, monkeypatch):
    (far := home.parent / "far" / "away").parent.mkdir()
    home.rename(far)
    monkeypatch.chdir(far)


def test_a_run_moves_with_its_inputs(home, monkeypatch):
    first = lossnet.simulate(**RUN, out="runs/r")
    assert str(home.parent) not in Path("runs/r/experiment.toml").read_text()
    move_all(home, monkeypatch)
    assert lossnet.simulate("runs/r").units_to_tol == first.units_to_tol
    page = lossnet.report("runs/r").read_text()
    assert str(home.parent) not in page
    command = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    assert json.loads(cli(*command[1:], "--json").stdout)["x"] == first.x.tolist()


@pytest.mark.usefixtures("no_figures")
def test_a_comparison_moves_with_its_inputs_and_resumes(home, monkeypatch):
    first = lossnet.compare(**STUDY, seeds=1)
    move_all(home, monkeypatch)
    resumed = lossnet.compare(**STUDY, seeds=2)
    assert [r.startup for r in resumed.results[:2]] == [r.startup for r in first.results]
    text = Path("runs/c/compare.json").read_text()
    assert str(home.parent) not in text
    again = cli(
        *shlex.split(json.loads(text)["command"])[1:], "--jobs", 1, "--out", "runs/c", "--json"
    )
    assert json.loads(again.stdout)["summary"] == json.loads(resumed.to_json())["summary"]
    assert len(list(Path("runs/c/runs").iterdir())) == 4
    assert lossnet.simulate(resumed.results[1].folder).x == pytest.approx(4, abs=0.01)


@pytest.mark.usefixtures("no_figures")
def test_a_comparison_moves_alone_and_resumes(home):
    first = lossnet.compare(**STUDY, seeds=1)
    shutil.move("runs/c", moved := home.parent / "c")
    resumed = lossnet.compare(**STUDY | {"out": moved}, seeds=1)
    assert [r.startup for r in resumed.results] == [r.startup for r in first.results]
    assert (
        json.loads((moved / "compare.json").read_text())["experiment"]["data"]
        == "../home/values.csv"
    )
    assert lossnet.simulate(resumed.results[1].folder).converged


@pytest.mark.parametrize("data", ["values.csv", "parts", "parts/{node}.csv"])
def test_a_run_moves_alone_and_takes_no_namesake_for_its_data(home, data):
    Path("parts").mkdir()
    for node, value in enumerate((1, 2, 9)):
        Path(f"parts/{node}.csv").write_text(f"a\n{value}\n")
    lossnet.simulate(**RUN | {"data": data}, out="r")
    (other := home.parent / "other").mkdir()
    (other / "values.csv").write_text("a\n0\n0\n3\n")
    shutil.move("r", other / "r")
    assert lossnet.simulate(other / "r").x == pytest.approx(4, abs=0.01)


def test_an_experiment_file_that_is_copied_out_finds_its_inputs(home):
    lossnet.simulate(**RUN, out="runs/r")
    shutil.copy("runs/r/experiment.toml", "mine.toml")
    assert lossnet.simulate("mine.toml").x == pytest.approx(4, abs=0.01)


def test_a_run_that_was_written_elsewhere_is_given_paths_from_its_home(home, monkeypatch):
    lossnet.simulate(**RUN, out=home.parent / "scratch")
    shutil.move(home.parent / "scratch", "r")
    rehome(Path("r"))
    assert 'data = "../values.csv"' in Path("r/experiment.toml").read_text()


@pytest.mark.usefixtures("no_figures")
def test_an_old_comparison_with_absolute_paths_moves_with_its_data():
    shutil.copytree(Path(__file__).parents[1] / "study" / "format-2-hessians", "c")
    shutil.move("c/rows.csv", "rows.csv")
    assert lossnet.simulate("c/runs/nids_seed=0").converged
    resumed = lossnet.compare(
        graph="path:2", problem="logistic", data="rows.csv", target="y", tol=1e-3, methods="nids,sync-admm",
        simulate=True, jobs=1, seeds=2, out="c",
    )  # fmt: skip
    assert [result.format for result in resumed.results] == [2, 2, 3, 3]
    assert [row["work"] for row in resumed.summary] == [8, None]
    text = Path("c/compare.json").read_text()
    assert json.loads(text)["format"] == 3 and "/gone" not in text
    Path("rows.csv").write_text("a,b,y\n1,2,0\n2,1,1\n")
    with pytest.raises(lossnet.InputError, match=r"/gone/study/rows\.csv"):
        lossnet.simulate("c/runs/nids_seed=0")
