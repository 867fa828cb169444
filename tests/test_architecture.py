"""The shape of the source, as docs/architecture.md describes it."""

import ast
import graphlib
import os
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

LAYERS = ["runtime", "linalg", "likelihoods", "inference", "data", "results", "api"]
HELPERS = ["errors", "frozen", "progress"]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text("utf-8")
    for path in (ROOT / "streamvi").rglob("*.py")
}
NODES = {name: list(ast.walk(ast.parse(text))) for name, text in SOURCES.items()}


def imports(module):
    """Every module of ours that it imports, even within a function or only for its types."""
    for node in NODES[module]:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            home = getattr(node, "module", alias.name)
            if found := next((n for n in (f"{home}.{alias.name}", home) if n in NODES), None):
                yield found


def test_there_is_no_import_cycle():
    order = list(
        graphlib.TopologicalSorter({name: set(imports(name)) for name in NODES}).static_order()
    )
    assert order.index("streamvi.linalg.qr") < order.index("streamvi.api.fitting")


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_layers_import_only_downward(layer):
    modules = [name for name in NODES if name.startswith(f"streamvi.{layer}.")]
    used = {
        found.removeprefix("streamvi.").split(".")[0] for name in modules for found in imports(name)
    }
    assert layer in used
    assert used <= {*HELPERS, *LAYERS[: LAYERS.index(layer) + 1]}


def test_no_module_reads_anothers_private_names():
    for module, nodes in NODES.items():
        own, read = set(), set()
        for node in nodes:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                (own if isinstance(node.ctx, ast.Store) else read).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                read.update(alias.name for alias in node.names)
        assert not {name for name in read - own if re.match("_(?!_|exit$)", name)}, module


def test_any_is_rare():
    text = "".join(SOURCES.values())
    assert len(re.findall(r"\bAny\b", text)) < 15 * text.count("\n") / 1000


@pytest.mark.slow
def test_the_shape_annotations_hold_at_run_time(tmp_path):
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(tmp_path)}
    command = [sys.executable, "-m", "tests.shapes"]
    assert int(subprocess.check_output(command, cwd=ROOT, env=environment)) > 150
