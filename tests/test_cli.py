import io
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import streamvi as sv
from streamvi.api import cache, cli
from streamvi.api.cli import parser
from tests.helpers import DATA, ROOT, slow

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

    entry = next(path for path in cached if "_advance" in path.name)
    entry.write_bytes(b"damaged")
    for _ in range(2):  # one run removes it, and the next writes it again
        again = command("fit", *sampled, XDG_CACHE_HOME=str(tmp_path))
        assert (again.stdout, again.stderr) == (first.stdout, "")
    assert entry.stat().st_size > 100


def test_the_cache_keeps_its_newest_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age, name in enumerate("abcd"):
        (path := tmp_path / f"{name}-cache").write_bytes(bytes(10))
        os.utime(path, (1000 - age, 1000 - age))
    cache.tidy(tmp_path, set())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache"]


GIBBS = [
    *SLEEP,
    "--method",
    "gibbs",
    "--draws",
    "9000000",
    "--chains",
    "1",
    "--no-cache",
    "--progress",
]
IN_PYTHON = f"import sys; from streamvi.api.cli import main; sys.exit(main({['fit', *GIBBS]}))"


@pytest.mark.skipif(sys.platform != "linux", reason="watches the process through /proc")
@pytest.mark.parametrize(
    ("words", "sampling"),
    [(["-m", "streamvi", "fit", *GIBBS], False), slow(["-c", IN_PYTHON], True)],
)
def test_ctrl_c_stops_the_import_and_the_sampler(words, sampling):
    # A background job ignores the signal, and so would its children.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([sys.executable, *words], stderr=subprocess.PIPE, cwd=ROOT) as process:
        signal.signal(signal.SIGINT, before)
        try:
            said = b""
            while sampling and b"draw " not in said and process.poll() is None:
                said += process.stderr.read1()
            while "jaxlib" not in Path(f"/proc/{process.pid}/maps").read_text():
                time.sleep(0.01)
            process.send_signal(signal.SIGINT)
            assert b"Traceback" not in process.communicate(timeout=60)[1]
            assert process.returncode == 130
        finally:
            process.kill()


def test_predictions_keep_named_columns_of_standard_input(tmp_path, capsys, monkeypatch):
    (fit := sv.fit(SLEEP[1], SLEEP[0])).save(model := str(tmp_path / "model.svi"))
    monkeypatch.setattr(sys, "stdin", io.StringIO("id,Days,Subject\n007,1,308\n=A1,?,309\n"))
    assert (
        cli.main(["predict", model, "-", "--keep", "id", "--keep", "Days", "--missing", "?"]) == 0
    )
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(found.columns[:3]) == ["id", "Days", "mean"]
    assert list(found.id) == ["007", "'=A1"]
    expected = fit.predict({"Days": [1, None], "Subject": [308, 309]})["mean"]
    pd.testing.assert_series_equal(found["mean"], expected)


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
