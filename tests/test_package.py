import ast
import re
import subprocess
import sys

import pytest

import streamvi as sv
from tests.helpers import ROOT

LAYERS = ["errors", "nested", "inference", "tables", "results", "storage"]
HELPERS = ["extras", "progress"]


def test_importing_loads_no_table_library_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import streamvi; streamvi.mfvb;"
        "assert not {'pandas', 'pyarrow', 'polars', 'narwhals', 'formulaic'} & set(sys.modules);"
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_layers_import_only_downward(layer):
    for path in (ROOT / "streamvi" / layer).glob("*.py"):
        # Only the facade `Fit` reaches up, when it is called, for its `save`.
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in tree.body if path.name == "fit.py" else ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("streamvi"):
                below = HELPERS + LAYERS[: LAYERS.index(layer) + 1]
                assert [*node.module.split(".")[1:], node.names[0].name][0] in below, path


def test_every_exported_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in sv.__all__:
        assert getattr(sv, name).__doc__
        assert f"sv.{name}" in reference
    pieces = (ROOT / "docs" / "fragments.md").read_text(encoding="utf-8")
    for name in (*sv.sparse.__all__, *sv.fragments.__all__):
        assert f"`{name}" in pieces


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_docs_run_and_link_to_files_that_exist(page, monkeypatch, x64):
    monkeypatch.chdir(ROOT)
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / target).exists()
