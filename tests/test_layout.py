import ast
import json
import re
import shutil
import subprocess
import sys
import zipfile
from dataclasses import fields

import pytest
from helpers import ROOT

import lossnet
from lossnet.experiment.options import Options
from lossnet.protocol.handshake import EVENTS, NEXT

LAYERS = ["cli", "coordinator", "results", "experiment", "node", "protocol", "optim"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.level, (node.module or "").split(".")[0]
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")[0]) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {pair for path in (ROOT / layer).glob("*.py") for pair in imports(path)}
    assert {name for level, name in used if level == 2} <= set(LAYERS[LAYERS.index(layer) + 1 :])
    assert (0, "lossnet") not in used


def test_the_core_has_no_io():
    core = [
        ROOT / "node" / f"{name}.py" for name in ("agent", "pairwise", "rlnm", "overlap", "sync")
    ]
    for path in [*core, *(ROOT / "protocol").glob("*.py"), *(ROOT / "optim").glob("*.py")]:
        assert not {name for _, name in imports(path)} & {
            "asyncio",
            "socket",
            "time",
            "os",
            "pickle",
        }


def test_a_worker_imports_nothing_heavy():
    code = "import sys, lossnet.coordinator.entry; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "lossnet.node.worker" in modules
    assert not {"networkx", "scipy", "matplotlib", "cryptography"} & set(modules)


def test_every_export_loads():
    assert all(callable(getattr(lossnet, name)) for name in lossnet.__all__)


def test_the_wheel_is_complete_and_runs(tmp_path):
    junk = shutil.ignore_patterns(".*", "build", "runs", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, "source", ignore=junk)
    subprocess.run([sys.executable, "-m", "build", "-w", "-o", "dist", "source"], check=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
        packed = {name for name in wheel.namelist() if name.startswith("lossnet/")}
    wanted = {p for layer in LAYERS for p in (ROOT / layer).iterdir() if p.is_file()}
    wanted |= {ROOT / name for name in ("__init__.py", "__main__.py", "py.typed")}
    assert packed == {f"lossnet/{path.relative_to(ROOT)}" for path in wanted}
    code = "import lossnet; print(lossnet.__file__); lossnet.run(graph='cycle:4', json=True)"
    lines = subprocess.check_output(
        [sys.executable, "-c", code], cwd="site", text=True
    ).splitlines()
    assert lines[0].startswith(str(tmp_path))
    assert json.loads(lines[1])["status"] == "converged"


def test_the_docs_show_the_handshake_as_it_is():
    text = (ROOT / "docs" / "protocol.md").read_text()
    drawn = set(re.findall(r"(\w+) --> (\w+): ([A-Z]+)", text))
    table = {(a, b, EVENTS[event]) for a, row in NEXT.items() for event, b in row.items()}
    assert drawn == {move for move in table if move[2] != "RESET"}


def test_the_docs_name_every_option():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    flags = [option.name.replace("_", "-") for option in fields(Options)]
    assert [flag for flag in flags if not re.search(rf"--(no-)?{flag}\b", text)] == []
