"""What the pictures of predictions show, and that every picture can go in the user's own axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from tests import kinds
from tests.helpers import public
from tests.results.test_questions import fitted, reloaded


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *(
            (name, ())
            for name in (
                "__call__",
                "coefficients",
                "effects",
                "smooths",
                "residuals",
                "elbo",
                "predictive_check",
            )
        ),
        ("groups", (kinds.rows(), "x")),
        ("marginal_means", ("x",)),
        ("predictions", ("z",)),
    ],
)
def test_every_plot_takes_axes(name, arguments):
    figure, (other, own) = plt.subplots(1, 2)
    before = plt.get_fignums()
    assert getattr(kinds.plain("smooths").plot, name)(*arguments, ax=own) is figure
    assert plt.get_fignums() == before
    assert [axes for axes in figure.axes if axes.has_data() and axes is not other]
    assert not other.has_data()


def test_a_prediction_over_two_predictors_is_their_marginal_means():
    fit = fitted("binary")
    (axes,) = fit.plot.predictions("age", by="urban").axes
    ages, shown = axes.lines[1].get_data()
    assert_allclose([ages[0], ages[-1]], public("Contraception").age.agg(["min", "max"]))
    assert_allclose(
        shown, fit.marginal_means("age", by="urban", at={"age": ages}).loc["Y", "median"]
    )
    assert axes.get_ylabel() == "use (a typical group)"


def test_the_predictive_check_counts_the_same_responses_from_a_table():
    fit, data = fitted("counts"), public("epil")
    own, given = (
        fit.plot.predictive_check(),
        reloaded(fit, rows=False).plot.predictive_check(data=data),
    )
    assert own.axes[0].lines[0].get_ydata().sum() == len(data)
    assert_allclose(own.axes[0].lines[0].get_ydata(), given.axes[0].lines[0].get_ydata())


def test_a_clear_effect_does_not_look_like_zero_beside_a_large_one():
    data = public("sleepstudy")
    axes = sv.fit("Reaction ~ I(Days * 1000) + (1 | Subject)", data).plot.coefficients().axes[0]
    assert min(axes.lines[0].get_xdata()) > 0.5 * axes.get_xlim()[1]
    assert "own scale" in axes.get_xlabel()


def test_a_caterpillar_keeps_its_labels():
    labels = fitted("binary").plot.effects().axes[0].get_yticklabels()
    assert {a.get_text() for a in labels} == set(public("Contraception").district.astype(str))


def test_groups_takes_a_factor_and_explains_the_dashed_line():
    figure = fitted("binary").plot.groups(public("Contraception"), "livch")
    assert [a.get_text() for a in figure.axes[-1].get_xticklabels()] == ["0", "1", "2", "3+"]
    assert "each group's own values" in figure.get_suptitle()


def test_with_an_offset_the_points_lie_about_the_curve():
    rng, data = np.random.default_rng(0), kinds.rows()
    data = data.assign(
        e=(e := 10 ** rng.uniform(2, 4, len(data))), k=rng.poisson(e * np.exp(data.x / 4))
    )
    fit = sv.fit("k ~ x + offset(log(e)) + (1 | c)", data, family="poisson", intervals="mean-field")
    points, curve, _ = fit.plot.groups(data, "x", labels=[3]).axes[0].lines
    assert_allclose(points.get_ydata(), np.interp(points.get_xdata(), *curve.get_data()), rtol=0.4)
