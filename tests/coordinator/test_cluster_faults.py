"""Faults on real processes and sockets."""

import os
import signal

import numpy as np
import pytest
from common import ridge_case
from helpers import assert_solved, background, central, gossiping, read, ridge_flags, wait_for

import lossnet

pytestmark = pytest.mark.filterwarnings("ignore:overloaded")
SMALL = {"graph": "grid:2x3", "workers": 2, "time_unit": "1ms"}
SLOW = ["run", "--graph", "grid:2x3", "--workers", "2", "--time-unit", "8ms", "--out", "out"]


@pytest.mark.parametrize("method", ["cacdm", "overlap", "sync-accelerated", "admm", "sync-admm"])
@pytest.mark.parametrize("unit", ["1ms", 0])
def test_dropped_messages(method, unit):
    options, optimum = ridge_case()
    assert_solved(
        lossnet.run(**{**SMALL, "time_unit": unit}, **options, method=method, fault="drop:p=0.03"),
        optimum,
    )


@pytest.mark.parametrize("method", ["cacdm", "overlap", "admm"])
def test_faults_that_end_leave_the_full_optimum(method):
    options, optimum = ridge_case()
    faults = [
        "crash:node=1,at=20,back=100",
        "freeze:node=4,at=30,back=2800",
        "slow:node=0,at=9,by=3",
        "cut:edge=2-5,at=10,back=2500",
    ]
    result = lossnet.run(**SMALL, **options, method=method, fault=faults, jitter="exponential")
    assert_solved(result, optimum)
    assert any(event["kind"] == "give-up" for event in result.events)
    assert result.missing == [] and result.units >= 2800


@pytest.mark.parametrize(
    ("method", "fault"), [("cacdm", "crash"), ("overlap", "freeze"), ("admm", "crash")]
)
def test_survivors_solve_their_own_data(method, fault):
    options, _ = ridge_case()
    features, labels = options.pop("data")
    owner = np.arange(len(labels)) % 6
    data = np.column_stack([features, owner]), labels
    result = lossnet.run(
        **SMALL,
        **options,
        data=data,
        split="column:5",
        method=method,
        fault=f"{fault}:node=1,at=30",
    )
    assert result.missing == ["1"]
    assert_solved(result, central("ridge", features[owner != 1], labels[owner != 1]))


def test_a_lasting_split():
    result = lossnet.run(graph="path:4", fault="cut:edge=1-2,at=20", time_unit="1ms", tol=1e-12)
    assert result.status == "partitioned"
    assert [part["x"][0] for part in result.parts] == pytest.approx([0.5, 0], abs=1e-6)


def test_synchronous_methods_wait_out_a_freeze_and_name_a_crash():
    waited = lossnet.run(**SMALL, method="sync", fault="freeze:node=2,at=3,back=900", tol=1e-13)
    assert_solved(waited, [1 / 6])
    ended = lossnet.run(**SMALL, method="sync", fault="crash:node=2,at=3")
    assert ended.status == "failed" and "node 2" in ended.message


def test_too_much_momentum_is_backed_off():
    result = lossnet.run(graph="cycle:12", momentum=100, tol=1e-14)
    assert result.backoffs >= 1
    assert_solved(result, [1 / 12])


@pytest.mark.parametrize("method", ["cacdm", "overlap", "admm"])
def test_a_killed_worker_is_replaced(method):
    flags, optimum = ridge_flags()
    with background(
        *SLOW, *flags, "--method", method, "--fault", "slow:node=0,by=1,at=300"
    ) as process:
        victim = gossiping("out", 40)[1]["pid"]
        os.kill(victim, signal.SIGKILL)
        process.wait(120)
    result = lossnet.load("out")
    assert_solved(result, optimum)
    assert result.restarts == 1 and victim not in {node.pid for node in result.nodes}


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--restarts", "0"], "--restarts"), (["--method", "sync"], "every round")]
)
def test_a_worker_that_cannot_be_replaced_is_named(flags, cause):
    with background(*SLOW, "--tol", "0", *flags) as process:
        victim = gossiping("out")[1]["pid"]
        os.kill(victim, signal.SIGKILL)
        assert process.wait(120) == 1
    message = lossnet.load("out").message
    assert cause in message and f"pid {victim}) with node" in message


def test_a_stopped_worker_is_given_up_and_comes_back():
    flags, optimum = ridge_flags()
    with background(*SLOW, *flags, "--fault", "slow:node=0,by=1,at=300") as process:
        victim = gossiping("out", 40)[0]["pid"]
        os.kill(victim, signal.SIGSTOP)
        wait_for(lambda: "gave up" in read("out/run.log"))
        os.kill(victim, signal.SIGCONT)
        process.wait(120)
    assert_solved(lossnet.load("out"), optimum)


def test_a_worker_that_stays_stopped_cannot_hang_the_run():
    with background(*SLOW, "--method", "sync", "--tol", "0", "--timeout", "3") as process:
        victim = gossiping("out")[0]["pid"]
        os.kill(victim, signal.SIGSTOP)
        process.wait(120)
    result = lossnet.load("out")
    assert result.status == "timeout" and f"pid {victim}) with node" in result.message
