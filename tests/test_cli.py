import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import streamvi as sv
from streamvi import cli
from tests.helpers import DATA, ROOT

SLEEP = [str(DATA / "sleepstudy.csv"), "Reaction ~ Days + (Days | Subject)"]


def command(*arguments, **environment):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | environment
    run = [sys.executable, "-m", "streamvi", *arguments]
    return subprocess.run(run, capture_output=True, text=True, env=environment, cwd=ROOT)


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache through XDG_CACHE_HOME")
def test_a_fit_prints_a_report_and_reuses_its_compiled_programs(tmp_path):
    first = command("fit", *SLEEP, XDG_CACHE_HOME=str(tmp_path))
    assert (first.returncode, first.stderr) == (0, "")
    assert "sd(Days|Subject)" in first.stdout
    cached = set((tmp_path / "streamvi" / "jax").iterdir())
    assert any("ascend" in path.name for path in cached)
    second = command("fit", *SLEEP, XDG_CACHE_HOME=str(tmp_path))
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert set((tmp_path / "streamvi" / "jax").iterdir()) == cached


def test_bad_input_gives_a_message_and_no_traceback():
    result = command("fit", SLEEP[0], "Reaction ~ Dayz + (1 | Subject)", "--no-cache")
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == "streamvi: error: There is no column 'Dayz'. Did you mean 'Days'?\n"


def test_formats_agree_with_the_library(capsys):
    expected = sv.fit(SLEEP[1], SLEEP[0], weights="Days").summary(0.9)
    options = ["fit", *SLEEP, "--no-cache", "--level", "0.9", "--weights", "Days", "--format"]
    assert cli.main([*options, "csv"]) == 0
    out, err = capsys.readouterr()
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out), index_col=0).rename_axis(None), expected
    )
    assert "18 for zero weight" in err
    assert cli.main([*options, "json"]) == 0
    assert json.loads(capsys.readouterr().out)["summary"][1]["upper"] == expected.upper["Days"]


def test_exact_intervals_report_their_diagnostics(capsys):
    options = ["--no-cache", "--intervals", "exact", "--draws", "1024", "--format", "json"]
    assert cli.main(["fit", *SLEEP, *options]) == 0
    record, fit = (
        json.loads(capsys.readouterr().out),
        sv.fit(SLEEP[1], SLEEP[0], intervals="exact", draws=1024),
    )
    assert (record["k_hat"], record["log_evidence"]) == (fit.k_hat, fit.log_evidence)


def test_not_converging_has_an_exit_status(capsys):
    assert cli.main(["fit", *SLEEP, "--no-cache", "--max-iter", "2"]) == 3
    out, err = capsys.readouterr()
    assert "NOT CONVERGED" in out
    assert "did not converge" in err
