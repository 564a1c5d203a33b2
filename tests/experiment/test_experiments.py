"""Options and experiment files."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import cli

import lossnet
from lossnet.experiment.options import gather


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"l2": -1}, "--l2 -1 must be at least 0"),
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
    assert done.stderr == "lossnet: --l2 '-1' must be at least 0\n"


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
