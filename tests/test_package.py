import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT, slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = {"arrays", "fragments", "gradients", "smooths"}


def test_importing_loads_no_table_library_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import streamvi; streamvi.mfvb;"
        "assert not {'pandas', 'pyarrow', 'polars', 'narwhals', 'formulaic'} & set(sys.modules);"
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.parametrize(
    "page", [slow(p) if p.stem in SLOW_PAGES else p for p in PAGES], ids=lambda p: p.name
)
def test_the_docs_run_and_link_to_places_that_exist(page, monkeypatch, x64):
    monkeypatch.chdir(ROOT)
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose):
        assert (target := page.parent / name if name else page).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
