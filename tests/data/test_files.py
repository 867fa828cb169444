import bz2
import datetime
import gzip
import io
import lzma
import re
import sys
import zipfile

import pandas as pd
import pyreadstat
import pytest

import streamvi as sv
from streamvi.data.sources import read_table
from tests.helpers import assert_same_fit, fit_in_memory_and_streamed, table, workbook

D = table()[["y", "x", "f", "g"]].round(4).replace("a", "café")
CSV = D.to_csv(index=False)
FORMULA = "y ~ x + f + (1 | g)"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def written(write, **options):
    write(stream := io.BytesIO(), **options)
    return stream.getvalue()


def zipped(stream, **members):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


VARIANTS = {
    "plain": CSV,
    "semicolons and decimal commas": D.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": D.to_csv(index=False, decimal=","),
    "tabs": D.to_csv(index=False, sep="\t"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 unmarked": CSV.encode("utf-16-be"),
    "Windows-1252": CSV.encode("cp1252"),
    "minus signs": CSV.replace("-", "\N{MINUS SIGN}"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "empty rows": CSV.replace("\n", "\n\n  \n", 3),
    "title": "Results, 2020\n\n" + CSV,
    "spaces": CSV.replace(",", " , "),
    "row names": D.to_csv(),
    "row names without a heading": D.to_csv()[1:],
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": written(zipped, README="Notes", data=CSV),
    "Parquet by another name": D.to_parquet(),
    "Feather": written(D.to_feather),
    "Stata": written(D.to_stata, write_index=False, version=118),
    "old Stata": written(D.to_stata, write_index=False),
    "JSON lines": D.to_json(orient="records", lines=True),
    "JSON records": D.to_json(orient="records", indent=1),
    "JSON columns": D.to_json(),
    "aligned": D.to_string(index=False),
    "aligned, with row names": D.to_string(),
    "single spaces": D.to_csv(index=False, sep=" "),
    "quotes after a space": "y, x, f, g\n"
    + "".join(f'{y}, {x}, "{f}", {g}\n' for y, x, f, g in D.to_numpy()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(saved, name):
    columns = read_table(saved(VARIANTS[name]), list(D)).columns
    pd.testing.assert_frame_equal(
        pd.DataFrame(columns), D, check_dtype=not re.search("Stata|JSON", name)
    )


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CSV.replace("\n", "\nms,mg,,\n", 1), "'ms mg', below the header"),
        (CSV + "\nSource: simulated data\n", "'Source: simulated data', below the last row"),
        (CSV + "* all values are rounded,,,\n", "below the last row"),
        (CSV.replace("y,x,f,g", "Y,X,F,G"), "'Y' was taken for 'y'"),
    ],
    ids=["units", "note", "padded note", "case"],
)
def test_lines_that_are_not_data_are_noted(saved, content, note):
    for fit in fit_in_memory_and_streamed(FORMULA, lambda: saved(content)):
        assert_same_fit(fit, sv.fit(FORMULA, D))
        assert note in fit.notes[0]


def test_open_files_standard_input_and_records(saved, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CSV.encode())))
    rows, expected = D.to_dict("records"), sv.fit(FORMULA, D)
    with saved(CSV).open(encoding="utf-8") as text, saved(CSV).open("rb") as binary:
        for data in (
            "-",
            text,
            binary,
            io.StringIO(CSV),
            io.BytesIO(D.to_parquet()),
            rows,
            iter(rows),
        ):
            assert_same_fit(sv.fit("y ~ . - g + (1 | g)", data), expected)


def test_value_labels_make_a_factor_in_the_order_of_their_codes(tmp_path, monkeypatch):
    names = {1: "c", 2: "b", 3: "café"}
    codes = D.assign(f=D.f.map({name: code for code, name in names.items()}))
    pyreadstat.write_sav(codes, tmp_path / "a.sav", variable_value_labels={"f": names})
    codes.to_stata(tmp_path / "a.dta", value_labels={"f": names}, version=118)
    expected = sv.fit(FORMULA, D.assign(f=pd.Categorical(D.f, names.values())))
    for name in ("a.sav", "a.dta"):
        assert_same_fit(sv.fit(FORMULA, tmp_path / name), expected)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"\.\[spss\]"):
        sv.fit(FORMULA, tmp_path / "a.sav")


def test_files_give_the_frames_fit(saved, tmp_path):
    D.to_parquet(tmp_path / "data.parquet")
    for path in (str(saved(CSV)), tmp_path / "data.parquet"):
        assert_same_fit(sv.fit(FORMULA, path), sv.fit(FORMULA, D))


def test_a_guessed_encoding_is_noted(saved):
    assert "Windows-1252" in sv.fit(FORMULA, saved(CSV.encode("cp1252"))).notes[0]


def test_missing_markers(saved):
    fit = sv.fit(FORMULA, saved(CSV + "NA,1,b,1\n1,.,b,1\n1,1,,1\n1,1,b,NA\n"))
    assert fit.dropped_rows == {f"missing {name}": 1 for name in "yxfg"}


@pytest.mark.parametrize("labels", [("007", "7"), ("1.1", "1.10"), ("9" * 20, "9" * 19 + "8")])
def test_labels_that_are_equal_as_numbers_stay_distinct(saved, labels):
    data = D.assign(g=D.g.astype(str).replace(["0", "7"], labels))
    effects = sv.fit(FORMULA, saved(data.to_csv(index=False))).random_effects()
    assert set(effects.g) == set(data.g)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("y,x,f,g\n", "no rows"),
        (CSV + "1,2,b\n", "row 145 below the header has 3 cells"),
        (CSV + "1,2,b,1,9\n", "row 145 below the header has 5 cells"),
        (
            CSV + "1,ten,b,1\n",
            "'x' looks numeric, but row 145 below the header of data.csv holds 'ten'",
        ),
        (CSV + '1,"1.234,5",b,1\n', "'x' .*'1.234,5'"),
        (CSV + "1,ten,,1\n", "row 145 below the header of data.csv holds 'ten'"),
        (CSV + "1,Inf,b,1\n", "'x' is infinite in row 145"),
        ('y,x,f,g\n1,"1,234",a,1\n2,980,b,2\n', "decimals or thousands"),
        ("y;x;f;g\n1,5;1.234;a;1\n2,25;980;b;2\n", "decimals or thousands"),
        (CSV.replace("y,x", "y,xx"), "Did you mean 'xx'"),
        (gzip.compress(CSV.encode())[:100], "damaged"),
        (CSV.encode() + b"1,2,\xe9,1\n", "line 146 has a damaged byte"),
        (D.to_parquet()[:100], "Cannot read"),
        (b"PK\x03\x04 and so on", "not an .xlsx spreadsheet"),
        (gzip.compress(b"X\n\0\0\0\3 and so on", mtime=0), "an R data file. In R, save"),
        (written(zipped, a=CSV, b=CSV), "has 2 data files, a, b"),
        (
            "y;x;f;g\n1;849;a;1\n2;1.091;b;2\n",
            "'1.091', whose '.' could mark decimals or thousands",
        ),
        (b"\xd0\xcf\x11\xe0 and so on", "old or encrypted spreadsheet"),
        (bytes(range(256)) * 3, "no known format, nor text"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_bad_files_are_named(saved, content, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(FORMULA, saved(content))


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(sv.InputError, match="Cannot read"):
            sv.fit(FORMULA, path)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('x,f\n"1,234",a\n980,b\n', {"decimal": "."}, [1234, 980]),
        ('x,f\n"1,234",a\n980,b\n', {"decimal": ","}, [1.234, 980]),
        ("x;f\n1.234.567,25;a\n-1 000;b\n", {"decimal": ","}, [1234567.25, -1000]),
        ('x,f\n"1,234,567.5",a\n1e3,b\n', {"decimal": "."}, [1234567.5, 1000]),
        ("x;f\n1.5;a\n2,5;b\n", {"decimal": ","}, ["1.5", "2,5"]),
        ("x;f\n1,23;a\n2 5;b\n", {"decimal": "."}, ["1,23", "2 5"]),
        ("x;f\n1;a\n2 55;b\n", {"decimal": "."}, ["1", "2 55"]),
        ("x:f\n1:a\n2:b\n", {"separator": ":"}, [1, 2]),
        ("x,f\nДа,a\nНет,b\n".encode("cp1251"), {"encoding": "cp1251"}, ["Да", "Нет"]),
    ],
)
def test_options_settle_what_cannot_be_guessed(saved, content, options, expected):
    assert list(read_table(sv.File(saved(content), **options), ["x", "f"]).columns["x"]) == expected


def test_an_unsafe_guess_names_its_option_and_bad_options_are_named(saved):
    with pytest.raises(sv.InputError, match=r"sv.File\(path, decimal='.'\) or --decimal"):
        sv.fit("x ~ f", saved('x,f\n"1,234",a\n980,b\n'))
    for options, message in (
        ({"decimal": ";"}, "decimal must be"),
        ({"separator": "ab"}, "one ASCII character"),
        ({"encoding": "zlib"}, "no text encoding"),
        ({"encoding": "ascii"}, "not text in ascii"),
        ({"sheet": "one"}, "sheet has no meaning"),
    ):
        with pytest.raises(sv.InputError, match=message):
            read_table(sv.File(saved(CSV), **options), ["x"])


def test_a_workbook_with_notes_a_title_and_empty_rows(tmp_path):
    rows = [["Results"], [], [f" {name}" for name in D], [], *map(list, D.itertuples(index=False))]
    path = workbook(tmp_path / "data.xlsx", notes=[["x", "is a dose"]], data=rows)
    pd.testing.assert_frame_equal(pd.DataFrame(read_table(path, list(D)).columns), D)
    workbook(path, old=rows[:9], new=rows)
    with pytest.raises(sv.InputError, match="'old' and 'new' both .* --sheet"):
        read_table(path, list(D))
    assert len(read_table(sv.File(path, sheet="new"), list(D))) == len(D)
    with pytest.raises(sv.InputError, match="no sheet named 'newer' .* 'old', 'new'"):
        read_table(sv.File(path, sheet="newer"), list(D))


def test_a_workbooks_labels_dates_and_errors(tmp_path):
    rows = [["g", "day", "ok"], ["007", datetime.date(2020, 1, 2), True], [7, "NA", False]]
    found = read_table(workbook(tmp_path / "a.xlsx", data=rows), rows[0])
    assert list(found.spellings["g"]) == ["007", "7"]
    assert list(found.columns["day"].fillna("")) == ["2020-01-02", ""]
    assert list(found.columns["ok"]) == [True, False]
    rows = [list(D), *map(list, D.itertuples(index=False)), [1, "#DIV/0!", "b", 1]]
    with pytest.raises(sv.InputError, match="row 145 below the header of b.xlsx holds '#DIV/0!'"):
        sv.fit(FORMULA, workbook(tmp_path / "b.xlsx", data=rows))
