"""What containers and other systems report."""

import math
import resource
from pathlib import Path

import pytest

from lossnet.node import cgroups, system


def lay_out(own, mounts, files):
    """A made-up /proc/self, and the groups that it points to."""
    lines = [
        f"3{k} 23 0:3{k} {root} {Path.cwd()}/{place} rw shared:9 - {kind} cgroup rw,{flags}\n"
        for k, (root, place, kind, flags) in enumerate(mounts)
    ]
    for name, text in {"cgroup": own, "mountinfo": "".join(lines), **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    return cgroups.cpu_quota(Path()), cgroups.memory_quota(Path())


def test_the_smallest_limit_above_our_own_group_counts():
    files = {
        "all groups/job/cpu.max": "150000 100000\n",
        "all groups/job/memory.max": "9000\n",
        "all groups/job/step/cpu.max": "400000 100000\n",
        "all groups/job/step/memory.max": "5000\n",
        "all groups/job/step/task/cpu.max": "max 100000\n",
        "all groups/job/step/task/memory.max": "max\n",
        "all groups/other/memory.max": "1\n",
    }
    mounts = [("/", r"all\040groups", "cgroup2", "nsdelegate")]
    assert lay_out("0::/job/step/task\n", mounts, files) == (1.5, 5000)


def test_the_first_version_has_a_tree_for_each_controller():
    files = {
        "cpu/cpu.cfs_quota_us": "-1\n",
        "cpu/cpu.cfs_period_us": "100000\n",
        "cpu/unit/cpu.cfs_quota_us": "200000\n",
        "cpu/unit/cpu.cfs_period_us": "100000\n",
        "memory/memory.limit_in_bytes": "8000\n",
        "memory/job/memory.limit_in_bytes": "7000\n",
    }
    mounts = [("/", "cpu", "cgroup", "cpu,cpuacct"), ("/box", "memory", "cgroup", "memory")]
    own = "5:cpuset:/x\n4:memory:/box/job\n1:cpu,cpuacct:/unit\n0::/\n"
    assert lay_out(own, mounts, files) == (2, 7000)


def test_without_groups_there_is_no_limit():
    assert cgroups.cpu_quota(Path()) == cgroups.memory_quota(Path()) == math.inf


def test_the_quota_caps_the_memory(monkeypatch):
    monkeypatch.setattr(system, "memory_quota", lambda: 4096)
    assert system.memory() == 4096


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
