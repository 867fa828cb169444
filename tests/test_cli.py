import io
import json
import os
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import streamvi as sv
from streamvi.api import cli
from streamvi.api.cli import parser
from tests.helpers import DATA, ROOT

SLEEP = [str(DATA / "sleepstudy.csv"), "Reaction ~ Days + (Days | Subject)"]


def command(*arguments, **environment):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | environment
    run = [sys.executable, "-m", "streamvi", *arguments]
    return subprocess.run(run, capture_output=True, text=True, env=environment, cwd=ROOT)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache through XDG_CACHE_HOME")
def test_a_fit_prints_a_report_and_reuses_its_compiled_programs(tmp_path):
    sampled = [*SLEEP, "--method", "gibbs"]  # which, unlike a small default fit, compiles
    first = command("fit", *sampled, XDG_CACHE_HOME=str(tmp_path))
    assert (first.returncode, first.stderr) == (0, "")
    assert "sd(Days|Subject)" in first.stdout
    cached = set((tmp_path / "streamvi" / "jax").iterdir())
    assert any("_advance" in path.name for path in cached)
    second = command("fit", *sampled, XDG_CACHE_HOME=str(tmp_path))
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
    record = json.loads(capsys.readouterr().out)
    fit = sv.fit(SLEEP[1], SLEEP[0], intervals="exact", draws=1024)
    assert (record["k_hat"], record["log_evidence"]) == (fit.k_hat, fit.log_evidence)


def test_not_converging_has_an_exit_status(capsys):
    assert cli.main(["fit", *SLEEP, "--no-cache", "--max-iter", "2"]) == 3
    out, err = capsys.readouterr()
    assert "NOT CONVERGED" in out
    assert "did not converge" in err


def test_a_whole_analysis(tmp_path, capsys):
    model, picture, new = (str(tmp_path / name) for name in ("model.svi", "fit.png", "new.txt"))
    options = ["--no-cache", "--save", model, "--plot", picture, "--effects", "Subject"]
    assert cli.main(["fit", *SLEEP, *options, "--format", "json"]) == 0
    fit = sv.load(model)
    printed = pd.DataFrame(json.loads(capsys.readouterr().out))
    pd.testing.assert_frame_equal(printed, fit.random_effects(), rtol=1e-10)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")

    (tmp_path / "new.txt").write_text("Days:Subject\n2,500:308\n:308\n3:999\n")
    options = ["--separator", ":", "--decimal", ",", "--kind", "observation", "--format", "json"]
    assert cli.main(["predict", model, new, *options]) == 0
    out, err = capsys.readouterr()
    expected = fit.predict({"Days": [2.5, None, 3], "Subject": [308, 308, 999]}, kind="observation")
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(out)), expected)
    assert "NaN" not in out
    assert "1 of 3 rows lack a value" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "data.csv", SLEEP[1], "--save", "./data.csv"], "already uses that file"),
        (["fit", *SLEEP, "--save", "absent/model"], "no folder"),
        (["fit", *SLEEP, "--plot", "fit.doc"], "must end in"),
        (["predict", SLEEP[0], SLEEP[0]], "not a streamvi model"),
        (["predict", "absent", SLEEP[0]], "Cannot load absent"),
    ],
)
def test_bad_files_are_refused_before_any_work(arguments, message, capsys):
    assert cli.main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("words", [[], ["fit"], ["predict"]])
def test_the_examples_in_help_are_valid(words, capsys):
    with pytest.raises(SystemExit):
        cli.main([*words, "--help"])
    examples = re.findall(r"^  streamvi ([^>\n]*)", capsys.readouterr().out, re.MULTILINE)
    assert len(examples) >= 2
    for example in examples:
        assert parser().parse_args(shlex.split(example)).command
