import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest

from streamvi.api import cli
from tests.helpers import ROOT, slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW_PAGES = {"arrays"}


def test_importing_loads_no_table_library_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import streamvi; streamvi.mfvb;"
        "assert not {'pandas', 'pyarrow', 'polars', 'narwhals', 'formulaic'} & set(sys.modules);"
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_a_first_fit_imports_only_what_it_needs():
    code = (
        # In older releases of SciPy, this module brings in the sparse matrices itself.
        "import gc, sys, scipy.special; given = set(sys.modules); import streamvi;"
        "streamvi.fit('Yield ~ (1 | Batch)', 'examples/data/Dyestuff2.csv').summary();"
        "added = set(sys.modules) - given;"
        "assert not {'scipy.sparse', 'scipy.stats', 'equinox', 'matplotlib'} & added;"
        "assert gc.isenabled()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def run(words):
    """A command of the docs. Of one that takes minutes or a cluster, only the words are checked."""
    if words[0] == "streamvi":
        assert cli.main(words[1:]) == 0
        return
    script = next(ROOT / word for word in words if word.endswith(".py"))
    if script.name == "run.py":
        first = runpy.run_path(str(script))["TASKS"][words[2]][1][0][0]
        script = ROOT / first if first.endswith(".py") else script
    flags = words[words.index("python" if "python" in words else "python3") :]
    source = script.read_text(encoding="utf-8")
    assert all(f'"{flag}"' in source for flag in flags if flag.startswith("--"))


@pytest.mark.parametrize(
    "page", [slow(p) if p.stem in SLOW_PAGES else p for p in PAGES], ids=lambda p: p.name
)
def test_the_docs_run_and_link_to_places_that_exist(page, tmp_path, monkeypatch, x64):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "given")  # so the command changes no setting
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(code, names)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            run(shlex.split(line.partition(" > ")[0], comments=True))
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose):
        assert (target := page.parent / name if name else page).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
