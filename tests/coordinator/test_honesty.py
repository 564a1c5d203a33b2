"""`converged` means near the answer, a doubtful time says so, and every run can be stopped."""

import json
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from common import simulate
from helpers import LOSSNET, background, central, cli, design, gossiping, wait_for

import lossnet
from lossnet.node import user_code

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(180, 2))
Y, SITE = X @ [1.0, 2.0] + RNG.normal(size=180), np.arange(180) % 9
CODE = """
import pathlib, time
class Pull:
    sigma = L = 1.0
    def __init__(self, node):
        self.index, self.centre, self.calls = node.index, float(2 * node.index < node.nodes), 0
    def grad_conjugate(self, dual):
        self.calls += 1
        self.also()
        return dual + self.centre
class Late(Pull):
    def also(self): time.sleep(0.03 * (self.index == 8))
class Asleep(Pull):
    def also(self):
        if self.index == 1 and self.calls > 60: pathlib.Path("hung").touch(); time.sleep(1e6)
class Spinning(Pull):
    def also(self):
        while self.index == 1 and self.calls > 60: pathlib.Path("hung").touch()
"""


@pytest.mark.parametrize("method", ["cacdm", "admm"])
def test_survivors_are_judged_on_their_own_scale(method):
    data = np.column_stack([X, SITE]), np.where(SITE == 4, 1e6 * Y, Y)
    result = simulate(
        graph="grid:3x3",
        problem="ridge",
        data=data,
        split="column:3",
        method=method,
        fault="crash:node=4,at=5",
    )
    assert result.converged
    assert result.x == pytest.approx(central("ridge", design(X)[SITE != 4], Y[SITE != 4]), abs=5e-3)


def test_far_optima_that_cancel_do_not_excuse_a_far_answer():
    values = np.array([1e7, 1.0, 2.0, 3.0, 4.0, -1e7])
    result = simulate(graph="path:6", data=values)
    assert result.converged and "went on to" in result.warnings[0]
    assert [node.x[0] for node in result.nodes] == pytest.approx([10 / 6] * 6, abs=0.05)


@pytest.mark.parametrize("scale", [1e-170, 1e155])
@pytest.mark.parametrize("what", ["labels", "column", "average", "custom"])
def test_scales_whose_squares_are_lost_are_refused(what, scale):
    tiny = type("Tiny", (), {"sigma": 1, "L": 1, "grad_conjugate": lambda self, dual: dual + scale})
    options = {
        "labels": {"problem": "ridge", "data": (X, scale * Y)},
        "column": {"problem": "ridge", "data": (X * [1, scale], Y)},
        "average": {"data": scale * X},
        "custom": {"problem": lambda node: tiny()},
    }[what]
    with pytest.raises(lossnet.InputError, match="rescale"):
        simulate(graph="path:3", **options)


def test_classes_keep_their_names():
    result = simulate(graph="path:2", problem="multinomial", data=(X, 1000001 + SITE % 3))
    assert list(result.coefficients["1"]) == ["1000001", "1000002", "1000003"]


def test_a_paused_coordinator_still_finds_the_crossing_and_says_so():
    flags = "run", "--graph", "cycle:6", "--method", "sync", "--time-unit", "30ms", "--out", "out"
    with background(*flags) as process:
        gossiping("out", 3)
        process.send_signal(signal.SIGSTOP)
        time.sleep(4)
        process.send_signal(signal.SIGCONT)
        printed = process.communicate(timeout=60)[0]
    result = lossnet.load("out")
    assert result.converged and result.time_to_tol < result.elapsed - 1 and result.resolution < 0.5
    assert "doubtful" in printed and "coordinator was paused" in printed


def test_one_late_node_is_named():
    Path("code.py").write_text(CODE)
    result = lossnet.run(
        graph="barbell:8,1", problem="code.py:Late", tol=0, max_units=250, time_unit="10ms"
    )
    assert result.overloaded and "at node 8" in result.doubts[0]


@pytest.mark.parametrize("name", ["Asleep", "Spinning"])
@pytest.mark.parametrize("ending", ["timeout", signal.SIGINT, signal.SIGTERM])
def test_a_simulation_stops_though_the_objective_hangs(name, ending):
    Path("code.py").write_text(CODE)
    limit = 1 if ending == "timeout" else 600
    with background(
        "simulate",
        "--graph=cycle:5",
        f"--problem=code.py:{name}",
        "--tol=0",
        "--timeout",
        limit,
        "--json",
    ) as process:
        wait_for(Path("hung").exists)
        if ending != "timeout":
            process.send_signal(ending)
        result = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == (3 if ending == "timeout" else 130)
    assert "node 1" in result["message"] and "code.py, line" in result["message"]


def test_a_hanging_objective_on_sockets_is_not_called_overload():
    Path("code.py").write_text(CODE)
    options = {"tol": 0, "timeout": 3, "time_unit": "30ms"}  # a unit that a busy machine keeps too
    result = lossnet.run(graph="cycle:5", problem="code.py:Asleep", workers=2, **options)
    assert result.status == "timeout" and not result.overloaded
    assert "no answer from worker" in result.doubts[0]


@pytest.mark.parametrize("method", ["sync", "overlap"])
def test_a_simulation_stops_inside_a_long_delay(method):
    result = simulate(
        graph="cycle:6",
        method=method,
        straggler_nodes="2",
        slowdown=1e9,
        fault="drop:p=0.01",
        timeout=0.5,
        tol=0,
    )
    assert result.status == "finished" and result.exchanges > 0


@pytest.mark.parametrize("presses", [1, 2])
def test_a_second_ctrl_c_does_not_wait_for_the_run(presses):
    with background("run", "--graph=cycle:4", "--tol=0", "--workers=2", "--out=out") as process:
        stopped = gossiping("out")[0]["pid"]
        subprocess.run(["kill", "-STOP", str(stopped)], check=True)
        for _ in range(presses):
            process.send_signal(signal.SIGINT)
            time.sleep(0.3)
        assert process.wait(60) == 130
    result = lossnet.load("out")
    waited = any("no answer from" in doubt for doubt in result.doubts)
    assert (result.status, waited) == ("interrupted", presses == 1)


def test_a_gap_that_is_lost_in_round_off_is_refused():
    done = cli("plan", "--graph", "path:2000", "--stragglers", "10%", "--slowdown", "1e9")
    assert done.returncode == 2 and "--slowdown" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("redirect", "code"), [(">/dev/full", 1), (">&-", 0)])
def test_output_that_cannot_be_written_gives_no_traceback(redirect, code):
    done = subprocess.run(
        ["sh", "-c", f'"$@" simulate --graph path:2 {redirect}', "sh", *LOSSNET],
        capture_output=True,
        text=True,
    )
    assert (
        done.returncode == code
        and "Traceback" not in done.stderr
        and "Exception" not in done.stderr
    )


def test_a_column_called_node_does_not_disturb_a_repeat():
    data = {"node": X[:, 0], "site": SITE % 3, "y": Y}
    first = lossnet.simulate(
        graph="path:3", problem="ridge", data=data, target="y", split="column:site"
    )
    assert lossnet.simulate(first.folder).coefficients == first.coefficients


@pytest.mark.parametrize("stamped", [True, False])
def test_a_pickle_of_another_python_is_refused(stamped):
    folder = lossnet.simulate(graph="path:2", method=type("R", (lossnet.UpdateRule,), {})).folder
    pickle, table = folder / "inputs" / "method.pkl", folder / "experiment.toml"
    pickle.write_bytes(
        pickle.read_bytes().rpartition(user_code.STAMP)[0] + (user_code.STAMP + b"3.9") * stamped
    )
    table.write_text(table.read_text().replace(f'python = "{user_code.PYTHON}', 'python = "3.9'))
    with pytest.raises(lossnet.InputError, match=r"pickled by Python 3\.9"):
        lossnet.simulate(folder)
