"""Default fits of public data, against the long NUTS runs that scripts/pin_nuts.py made."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamvi as sv
from tests.helpers import public, slow

HERE = Path(__file__).parent
CASES = pd.read_csv(HERE / "cases.csv", index_col="name")
QUICK = ["toenail", "bacteria", "cbpp", "Mmmec-dispersed", "sleepstudy"]
ROUGH_ROWS = {"Dyestuff2": 0.3, "bacteria-slopes": 0.4}
"""The two cases whose predictions docs/families.md reports as missing the usual bound."""
ENDS = ["lower", "median", "upper"]


def case(name):
    """The arguments of its fit."""
    return dict(CASES.loc[name].dropna()) | {"data": public(CASES.data[name])}


def gaps(fit, name, parts):
    """The worst error of a median, and of an end of an interval, in NUTS's posterior sds."""
    found = []
    for part, pins in pd.read_csv(HERE / f"{name}.csv").groupby("part"):
        if part == "summary" and part in parts:
            ours = fit.summary().loc[pins.key]
        elif part in parts:
            table = fit.predict(scale="link") if part == "rows" else fit.random_effects(part)
            ours = table.iloc[pins.key.astype(int)]
        else:
            continue
        found.append(
            np.abs(ours[ENDS].to_numpy() - pins[ENDS].to_numpy()) / pins[["sd"]].to_numpy()
        )
    lower, median, upper = np.vstack(found).max(0)
    return median, max(lower, upper)


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES.index])
def test_the_default_agrees_with_nuts(name):
    fit = sv.fit(**case(name))
    assert np.less(gaps(fit, name, ["summary", *fit.n_groups]), [0.15, 0.25]).all()
    assert np.less(gaps(fit, name, ["rows"]), [0.15, ROUGH_ROWS.get(name, 0.25)]).all()


def test_quadrature_alone_mends_the_toenail_data():
    fit = sv.fit(**case("toenail"), intervals="calibrated")
    assert np.less(gaps(fit, "toenail", ["summary", "patientID", "rows"]), [0.1, 0.15]).all()
    # The posterior attribute stays the paper's, whose sd is too small.
    assert (
        3.4
        < fit.posterior.covariances[0].mean()[0, 0] ** 0.5
        < 3.7
        < fit.summary()["median"].iloc[-1]
    )
