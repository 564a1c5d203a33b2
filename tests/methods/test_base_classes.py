"""What a method's author sees, and what stays out of the way."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from common import simulate

import lossnet
from lossnet.node.user_code import unpickle

AVERAGE = {"graph": "cycle:4", "data": [1.0, 2.0, 4.0, 9.0], "tol": 1e-10}
PLANNING = "check read variant look recent rehearse damped default_step numbers_held passes_each"
PLANNING += " hessian_passes has_clock alone snapshot estimate name"
SCHEDULES = {
    lossnet.RoundMethod: {"update", "mix"},
    lossnet.NodeLockMethod: {"exchange", "descend"},
    lossnet.EdgeLockMethod: {"exchange", "descend"},
    lossnet.BroadcastMethod: {"hear", "descend"},
}


def start(self):
    self.x = self.origin - self.grad(self.origin)


def update(self, sent, received):
    self.x = self.mix(sent, received)


def exchange(self, edge, sent, received):
    self.x = self.x + (received - sent) / 4


def test_a_program_for_the_released_version_runs():
    program = Path(__file__).with_name("released_program.py")
    results = json.loads(subprocess.check_output([sys.executable, program], timeout=120))
    assert [status for status, _, _ in results] == ["converged"] * 5
    assert [x for _, x, _ in results] == pytest.approx([4.0] * 5, abs=1e-3)


def test_a_released_pickle_finds_the_classes_that_have_moved():
    assert unpickle(b"clossnet.methods.base\nMethod\n.") is lossnet.Method
    assert unpickle(b"clossnet.experiment.errors\nInputError\n.") is lossnet.InputError


@pytest.mark.parametrize("base", SCHEDULES)
def test_a_base_class_has_only_its_own_schedules_hooks(base):
    assert set(dir(base)) & set().union(*SCHEDULES.values()) == SCHEDULES[base]
    assert not set(dir(base)) & {*PLANNING.split(), "tuning", "units_needed"}


@pytest.mark.parametrize("driver", [simulate, lossnet.run])
@pytest.mark.parametrize("base", [lossnet.Method, lossnet.RoundMethod])
def test_a_subclass_may_use_the_planners_names_for_itself(base, driver):
    names = PLANNING.split() + ["descend", "advance", "tuning"] * (base is lossnet.RoundMethod)

    def careful(self, sent, received):
        assert all(getattr(self, name)(1, 2, third=3) == "mine" for name in names)
        self.x = self.mix(sent, received)

    own = dict.fromkeys(names, lambda self, first, second, third: "mine")
    method = type("Own", (base,), {**own, "start": start_here(), "update": careful})
    result = driver(**AVERAGE, method=method, rtt="1ms", compute="1ms")
    assert result.converged and result.x == pytest.approx([4.0], abs=1e-3), result.message


def start_here():
    """A function that workers get by value, since they cannot import this file."""
    return lambda self: setattr(self, "x", self.origin - self.grad(self.origin))


@pytest.mark.parametrize("base", [lossnet.NodeLockMethod, lossnet.EdgeLockMethod])
def test_the_calls_come_in_the_documented_order(base):
    class Logs(base):
        def start(self):
            start(self)
            self.log("start")

        def message(self):
            self.log("message")
            return self.x

        def exchange(self, edge, sent, received):
            self.log("exchange")
            exchange(self, edge, sent, received)

        def log(self, name):
            with open(f"log{self.node.index}", "a") as file:
                file.write(f"{name} ")

    assert simulate(graph="path:2", method=Logs).converged
    calls = Path("log0").read_text().rpartition("start ")[2].split()
    assert len(calls) > 8 and calls[:8] == ["message", "exchange"] * 4


def test_an_author_says_which_faults_the_method_survives():
    def method(base, **more):
        hooks = {"start": start_here(), "update": update, "exchange": exchange}
        return type("Own", (base,), hooks | more)

    crash = {"fault": "crash:node=1,at=5,back=15", "max_units": 200}
    unsaid = simulate(**AVERAGE, **crash, method=method(lossnet.NodeLockMethod))
    assert unsaid.status == "failed" and "cannot go on after" in unsaid.message
    hardy = method(lossnet.NodeLockMethod, survives={"outage", "restart"})
    said = simulate(**AVERAGE, **crash, method=hardy)
    assert said.status == "timeout" and said.units == 200  # it has no ledger, so its mean has moved
    with pytest.raises(lossnet.InputError, match="only 'outage', 'restart' and 'loss'"):
        simulate(method=method(lossnet.NodeLockMethod, survives={"crash"}))
    with pytest.raises(lossnet.InputError, match="rounds need every node"):
        simulate(method=method(lossnet.RoundMethod, survives={"restart"}))
