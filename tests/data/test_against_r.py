"""Model matrices beside R's, which scripts/pin_model_matrices.R made from formulas.txt."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamvi.data.sources import with_formula
from streamvi.data.streams.source import Stream
from streamvi.runtime import host
from tests.helpers import model_matrix

PINNED = json.loads(Path(__file__).with_name("model_matrices.json").read_text())
DATA, NEW = pd.DataFrame(PINNED["data"]), PINNED["new"]
each_formula = pytest.mark.parametrize("pin", PINNED["pins"], ids=lambda pin: pin["formula"])


def fixed(encoding, matrix):
    return (matrix + encoding.shifts[:, None])[encoding.parts[0]]


def test_every_formula_is_pinned():
    lines = Path(__file__).with_name("formulas.txt").read_text().splitlines()
    assert [line.split(" #")[0] for line in lines] == [pin["formula"] for pin in PINNED["pins"]]


@each_formula
def test_the_rows_and_columns_are_rs(pin):
    read = model_matrix(pin["formula"], DATA)
    encoding, rows = read.encoding, read.training.rows(read.groups)
    assert_array_equal(DATA.index if rows.kept is None else DATA.index[rows.kept], pin["rows"])
    assert len(pin["rows"]) + sum(read.counts.dropped.values()) == len(DATA)
    assert_allclose(fixed(encoding, rows.matrix), pin["columns"], rtol=1e-8, atol=1e-9)
    assert_allclose(rows.matrix[-1] + encoding.shifts[-1], pin["response"], atol=1e-9)

    # One row on its own gets the fit's bases, levels and means.
    for k in (0, -1):
        alone = encoding.rows(DATA.iloc[pin["rows"][k]].to_dict(), [], False)
        assert_allclose(
            fixed(encoding, alone.matrix)[:, 0], np.array(pin["columns"])[:, k], 1e-8, 1e-9
        )
    if "new" in pin:
        new = encoding.rows(NEW, [], False).matrix
        assert_allclose(fixed(encoding, new)[:, 0], pin["new"], rtol=1e-8, atol=1e-9)


@each_formula
def test_a_stream_has_the_cross_products_of_rs_columns(pin, monkeypatch):
    monkeypatch.setattr("streamvi.data.files.readers.BATCH", 8)
    batches = (DATA[k : k + 5] for k in range(0, len(DATA), 5))
    with host():
        read = Stream(*with_formula(pin["formula"], batches)).read()
    ours = (read.matrix + read.encoding.shifts[:, None] * read.matrix[0])[
        [*read.encoding.parts[0], -1]
    ]
    theirs = np.array([*pin["columns"], pin["response"]])
    assert read.counts.n_rows == len(pin["rows"])
    assert_allclose(ours @ ours.T, theirs @ theirs.T, rtol=1e-7, atol=1e-7)
