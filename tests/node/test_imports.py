"""Users' files that import modules of the same name, or modules that change."""

import os
import sys
from pathlib import Path

import pytest

import lossnet
from lossnet.experiment.options import Options
from lossnet.node.user_code import load_code
from lossnet.protocol.specs import Source
from lossnet.results.digests import checksums, object_digest

PULL = """{top}
class Pull:
    sigma = L = 1.0
    def __init__(self, node): self.shift = node.index - 0.5
    def grad(self, x):
        {inner}
        return x - self.shift - knobs.GOAL
"""
LIB = "import os, sys; sys.path.insert(0, os.path.join(os.path.dirname(__file__), 'lib'))"
WAYS = {  # the file's first line, a line in its function, and where the number lies
    "top": ("import knobs", "pass", "knobs.py"),
    "lazy": ("", "import knobs", "knobs.py"),
    "through another": ("import relay", "knobs = relay.get()", "knobs.py"),
    "package": ("", "from kit import knobs", "kit/knobs.py"),
    "bare folder": ("", "import lib.knobs as knobs", "lib/knobs.py"),
    "by name": ("import importlib", "knobs = importlib.import_module('knobs')", "knobs.py"),
    "computed": ("", "knobs = __import__('KNOBS'.lower())", "knobs.py"),
    "own path": (LIB, "import knobs", "lib/knobs.py"),
}


def write(folder, way, goal):
    top, inner, place = WAYS[way]
    files = {"pull.py": PULL.format(top=top, inner=inner), place: f"GOAL = {goal}"}
    files["relay.py"] = "def get():\n    import knobs\n    return knobs"
    if way == "package":
        files["kit/__init__.py"] = "from . import knobs"
    for name, text in files.items():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        os.utime(path, (1e9, 1e9))  # an edit that neither size nor time gives away
    return f"{folder}/pull.py:Pull"


def answer(problem):
    return lossnet.simulate(graph="path:2", problem=problem, method="cdm").x[0]


@pytest.mark.parametrize("way", WAYS)
def test_each_file_gets_its_own_modules_as_they_are_now(way):
    path = list(sys.path)
    one, two = write("one", way, 3), write("two", way, 5)
    assert [answer(one), answer(two)] == pytest.approx([3, 5])
    before = [checksums(Options(problem=problem)) for problem in (one, two)]
    write("two", way, 7)
    assert [answer(two), answer(one)] == pytest.approx([7, 3])
    after = [checksums(Options(problem=problem)) for problem in (one, two)]
    assert after[0] == before[0] and after[1] != before[1]
    assert sys.path == path


@pytest.mark.parametrize("way", WAYS)
def test_two_loaded_files_can_take_turns(way):
    objectives = []
    for folder, goal in (("one", 3), ("two", 5)):
        write(folder, way, goal)
        path = Path(folder, "pull.py").resolve()
        factory = load_code(Source(str(path), "Pull", path.read_bytes()))
        objectives.append(factory(type("Node", (), {"index": 0.5})))
    assert [objective.grad(0) for objective in objectives * 2] == [-3, -5, -3, -5]


def test_the_programs_own_module_is_shared_only_with_the_file_beside_it(monkeypatch):
    one, two = write("one", "lazy", 3), write("two", "lazy", 5)
    monkeypatch.syspath_prepend("one")
    monkeypatch.delitem(sys.modules, "knobs", raising=False)
    import knobs

    try:
        knobs.GOAL = 4
        assert [answer(two), answer(one)] == pytest.approx([5, 4])
        write("one", "lazy", 6)
        assert answer(one) == pytest.approx(6)
        assert sys.modules["knobs"] is knobs
    finally:
        del sys.modules["knobs"]


def test_a_missing_module_is_not_taken_from_another_folder():
    one, two = write("one", "top", 3), write("two", "top", 5)
    Path("two/knobs.py").unlink()
    answer(one)
    with pytest.raises(lossnet.InputError, match="No module named 'knobs'"):
        answer(two)


def test_an_objects_checksum_covers_what_its_functions_import(monkeypatch):
    def factory(node):
        from kit import knobs

        return knobs

    write("one", "package", 3)
    monkeypatch.syspath_prepend("one")
    before = object_digest(factory)
    write("one", "package", 4)
    assert object_digest(factory) != before
