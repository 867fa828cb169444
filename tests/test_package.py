import ast
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT, slow

LAYERS = ["errors", "runtime", "nested", "inference", "tables", "results"]
HELPERS = ["extras", "progress"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = {"arrays", "fragments", "gradients", "smooths"}


def test_importing_loads_no_table_library_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import streamvi; streamvi.mfvb;"
        "assert not {'pandas', 'pyarrow', 'polars', 'narwhals', 'formulaic'} & set(sys.modules);"
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_layers_import_only_downward(layer):
    below = HELPERS + LAYERS[: LAYERS.index(layer) + 1]
    for path in (ROOT / "streamvi" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    top, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    assert top != "streamvi" or (rest and rest[0] in below), path


@pytest.mark.parametrize(
    "page", [slow(p) if p.stem in SLOW_PAGES else p for p in PAGES], ids=lambda p: p.name
)
def test_the_docs_run_and_link_to_files_that_exist(page, monkeypatch, x64):
    monkeypatch.chdir(ROOT)
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / target).exists()
