"""What containers and other systems report."""

import math
import resource
from pathlib import Path

import pytest

from lossnet.node import system


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
    ],
)
def test_a_cpu_quota_is_read_from_either_kind_of_cgroup(files, quota):
    Path("cpu").mkdir()
    for name, text in files.items():
        Path(name).write_text(text)
    assert system.cpu_quota(".") == quota


def test_the_quota_caps_the_cores(monkeypatch):
    monkeypatch.setattr(system, "cpu_quota", lambda: 0.5)
    assert system.cores() == 1


def test_a_refused_file_limit_is_named(monkeypatch):
    def refuse(*args):
        raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "getrlimit", lambda _: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", refuse)
    with pytest.raises(OSError, match="the system refuses"):
        system.allow_files(50_000)
