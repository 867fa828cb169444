"""What crosses between processes, apart from the crossing itself."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import pytest

import streamvi as sv
from streamvi.data.reading import RowCounts
from streamvi.data.streams.messages import packed, unpacked
from streamvi.data.streams.parcels import keys
from streamvi.data.table import Origin, Table

COLUMNS = [
    pd.Series([2**62 + 1, -3]),
    pd.Series(["007", None, "é\n"]),
    pd.Series([1, "a", 2.5, None], dtype=object),
    pd.Series(pd.Categorical([3, 1], [3, 2, 1], ordered=True)),
    pd.Series([1, None], dtype="Int64"),
    pd.Series(pd.date_range("2020-01-01", periods=2, tz="Europe/Paris")),
    pd.Series(pd.period_range("2020-01", periods=2, freq="M")),
    pd.Series([datetime.date(2020, 1, 2)]),
    pd.Series([decimal.Decimal("1.50")]),
    pd.Series([], dtype=str),
]


@pytest.mark.parametrize("column", COLUMNS)
def test_a_table_arrives_as_it_left(column):
    table = Table({"a": column}, origins=(Origin(" of a file", range(len(column))),))
    arrived, counts = unpacked(packed((table, RowCounts(3, 0.5, {"missing a": 1}, ("A note.",)))))
    pd.testing.assert_series_equal(arrived.columns["a"], column)
    assert arrived.origins == table.origins
    assert counts == RowCounts(3, 0.5, {"missing a": 1}, ("A note.",))


def test_objects_are_neither_sent_nor_read():
    with pytest.raises(sv.InputError, match="cannot be sent to another process"):
        packed(pd.Series([object()]))
    np.save(file := io.BytesIO(), np.array([{}], object))
    with pytest.raises(ValueError, match="allow_pickle"):
        unpacked(b'["array"]\n' + file.getvalue())


def test_a_label_has_one_holder_however_it_is_typed_and_the_shares_are_even():
    labels = pd.Series(range(4000))
    forms = (
        labels,
        labels * 1.0,
        labels.astype(str),
        labels.astype("category"),
        labels.astype(object),
    )
    first, *others = (keys(Table({"g": form}), ("g",)) % 4 for form in forms)
    assert all((first == other).all() for other in others)
    assert np.bincount(first.astype(int)).min() > 900
