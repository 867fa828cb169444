"""Default fits of public data, against what scripts/pin_nuts.py and pin_models.R found."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamvi as sv
from tests.helpers import public, slow

HERE = Path(__file__).parent
CASES = pd.read_csv(HERE / "cases.csv", index_col="name")
QUICK = ["toenail", "bacteria", "cbpp", "Mmmec-dispersed", "sleepstudy", "schools", "Ovary", "wine"]
ROUGH_ROWS = {
    **dict.fromkeys(("Dyestuff2", "Gasoline", "wine", "sleepstudy-ar"), (0.15, 0.3)),
    **dict.fromkeys(("bacteria-slopes", "bacteria-cloglog"), (0.15, 0.4)),
    "Arabidopsis-inflated": (0.2, 0.4),
}
"""The cases whose predictions docs/intervals.md reports as missing the usual bounds."""
IN_R = json.loads((HERE.parent / "likelihoods" / "in_r.json").read_text())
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
def test_the_default_agrees_with_nuts_and_r(name):
    fit = sv.fit(**case(name))
    assert np.less(gaps(fit, name, ["summary", *fit.n_groups]), [0.15, 0.25]).all()
    assert np.less(gaps(fit, name, ["rows"]), ROUGH_ROWS.get(name, (0.15, 0.25))).all()
    if pins := IN_R.get(name):
        # R's are modes, and its standard errors take the variances as known.
        summary, p = fit.summary(), len(pins["beta"])
        modes = np.r_[pins["beta"], pins["groups"], pins["own"]]
        nuts = pd.read_csv(HERE / f"{name}.csv").query("part == 'summary'").set_index("key")
        ours, true = (
            np.abs(table["median"][summary.index] - modes) / summary.sd for table in (summary, nuts)
        )
        # The true median of a skewed posterior can itself lie that far from the mode.
        usual = np.repeat([0.4, 1, 0.6], [p, len(pins["groups"]), len(pins["own"])])
        assert (ours < np.maximum(usual, true + 0.05)).all()
        assert ((summary.sd[:p] / pins["se"]).between(0.98, 1.6)).all()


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
