import datetime
import gzip

import openpyxl
import pandas as pd
import pytest

import streamvi as sv
from streamvi.data.sources import read_table
from tests.helpers import assert_same_fit, table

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
    "Parquet by another name": D.to_parquet(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(saved, name):
    columns = read_table(saved(VARIANTS[name]), list(D)).columns
    pd.testing.assert_frame_equal(pd.DataFrame(columns), D)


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
        (CSV + '1,"1,234.5",b,1\n', "'x' .*'1,234.5'"),
        (CSV + "1,ten,,1\n", "row 145 below the header of data.csv holds 'ten'"),
        (CSV + "1,Inf,b,1\n", "'x' is infinite in row 145"),
        ('y,x,f,g\n1,"1,234",a,1\n2,980,b,2\n', "decimals or thousands"),
        ("y;x;f;g\n1,5;1.234;a;1\n2,25;980;b;2\n", "decimals or thousands"),
        (CSV.replace("y,x", "y,xx"), "Did you mean 'xx'"),
        (gzip.compress(CSV.encode())[:100], "damaged"),
        (CSV.encode() + b"1,2,\xe9,1\n", "line 146 has a damaged byte"),
        (D.to_parquet()[:100], "Cannot read"),
        (b"PK\x03\x04 and so on", "not an .xlsx spreadsheet"),
        (b"\xd0\xcf\x11\xe0 and so on", "old or encrypted spreadsheet"),
        (bytes(range(256)) * 3, "not Parquet, nor text"),
    ],
    ids=lambda value: repr(value[-20:]),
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
        read_table(saved('x,f\n"1,234",a\n980,b\n'), ["x"])
    for options, message in (
        ({"decimal": ";"}, "decimal must be"),
        ({"separator": "ab"}, "one ASCII character"),
        ({"encoding": "zlib"}, "no text encoding"),
        ({"encoding": "ascii"}, "not text in ascii"),
        ({"sheet": "one"}, "sheet has no meaning"),
    ):
        with pytest.raises(sv.InputError, match=message):
            read_table(sv.File(saved(CSV), **options), ["x"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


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
