"""Work is passes with Hessians at their cost, and it decides who wins on computing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli

import lossnet
from lossnet.study.runs import find_runs
from lossnet.study.summary import summarise, summary_table, winners

STUDIES = Path(__file__).parents[1] / "study"
OLD = STUDIES / "format-2-hessians"


def wide(columns):
    rng = np.random.default_rng(3)
    features = rng.normal(size=(1200, columns))
    return features, np.sign(features[:, 0] + rng.normal(size=1200))


@pytest.mark.usefixtures("no_figures")
def test_fewer_passes_do_not_win_when_hessians_cost_more():
    comparison = lossnet.compare(
        graph="complete:3", problem="logistic", data=wide(200), measure="distance",
        methods="sync-admm,nids", simulate=True, seeds=1, jobs=1,
    )  # fmt: skip
    admm, nids = comparison.summary
    assert admm["passes"] < nids["passes"] == nids["work"] < admm["work"]
    assert admm["work"] == comparison.results[0].work_to_tol
    (sentence,) = winners(comparison.summary)
    assert f"on work, nids wins ({nids['work']:.3g} passes)" in sentence
    header, *rows = summary_table(comparison.summary)
    assert [row[header.index("Hessians")] for row in rows] == [f"{admm['hessians']:.3g}", "0"]
    axes = comparison.plot("work").axes[0]
    assert "Hessians" in axes.get_xlabel()
    assert axes.lines[0].get_xdata()[-1] == comparison.results[0].work


def test_work_is_what_a_lone_processor_spends_its_time_on():
    result = lossnet.simulate(
        graph="path:2", problem="logistic", data=wide(40), method="sync-admm", compute="1ms"
    )
    assert result.hessians and result.work_to_tol > result.passes_to_tol + result.hessians
    assert result.work_to_tol == pytest.approx(1e3 * result.time_to_tol, rel=0.1)
    again = lossnet.load(result.folder)
    assert (again.format, again.work, again.curve["work"][-1]) == (3, result.work, result.work)
    assert f"the work of {result.work:.3g} passes" in cli("simulate", result.folder).stdout


def test_an_old_run_has_work_only_if_it_took_no_hessian():
    plain, own, helped = (
        lossnet.load(OLD / "runs" / f"{name}_seed=0")
        for name in ("nids", "sync-admm", "cdm+curvature")
    )
    assert plain.work_to_tol == plain.passes_to_tol == 8
    np.testing.assert_array_equal(plain.curve["work"], plain.curve["passes"])
    oldest = lossnet.load(Path(__file__).with_name("format-1"))
    for result in (own, helped, oldest):
        assert result.work is result.work_to_tol is None
        assert np.isnan(result.curve["work"]).all()
        assert len(result.curve["work"]) == len(result.curve["error"])
    for result in (plain, own, helped):
        saved = json.loads((result.folder / "result.json").read_text())
        loaded = result.to_dict()
        for old, new in zip(saved.pop("nodes"), loaded["nodes"], strict=True):
            assert old.items() <= new.items()
        assert saved.items() <= loaded.items()


def test_no_winner_is_named_on_work_that_is_not_known():
    rows = summarise(find_runs([OLD]))
    assert [(row["work"], row["hessians"]) for row in rows[::2]] == [(8, 0), (None, None)]
    (sentence,) = winners(rows)
    assert "on bytes" in sentence and "on work" not in sentence and "on passes" not in sentence
    assert "the work of sync-admm, cdm+curvature was not recorded" in sentence


def test_hessians_that_only_the_coordinator_took_leave_old_work_unknown():
    shutil.copytree(OLD / "runs" / "nids_seed=0", "run")
    saved = json.loads(Path("run/result.json").read_text())
    Path("run/result.json").write_text(json.dumps(saved | {"assisted": ["Hessians"]}))
    assert lossnet.load("run").work is None


def test_a_run_that_was_cut_short_has_the_costs_of_its_last_sample():
    whole = lossnet.simulate(graph="path:3", out="run")
    stale = whole.to_dict() | {"status": "running", "work": 1, "passes": 1, "bytes": 1}
    Path("run/result.json").write_text(json.dumps(stale))
    cut = lossnet.load("run")
    assert (cut.work, cut.passes, cut.bytes) == (whole.work, whole.passes, whole.bytes)


def test_a_folder_from_before_a_key_existed_opens_without_it():
    table = lossnet.simulate(graph="path:3", out="run").to_dict()
    del table["work"]
    Path("run/result.json").write_text(json.dumps(table))
    pd.read_csv("run/curve.csv").drop(columns="work").to_csv("run/curve.csv", index=False)
    result = lossnet.load("run")
    assert result.work is None and np.isnan(result.curve["work"]).all()
