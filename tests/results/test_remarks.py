"""Warnings of variances that the data cannot identify, and of priors that conflict with them."""

import re

import numpy as np
import pytest

import streamvi as sv
from tests.helpers import public, table

D = table().assign(row=range(144), same=lambda d: -d.g, pair=np.arange(144) // 2, t=[0, 1] * 72)
SLEEP = "Reaction ~ Days + (Days | Subject)"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ factor(h) + (1 | h)", {}, "identify sd(Intercept|h),"),
        ("y ~ factor(h) + (1 | h/g)", {"intervals": "mean-field"}, "identify sd(Intercept|h),"),
        ("y ~ x * factor(h) + (1 | g) + (0 + x | h)", {"stream": True}, "identify sd(x|h),"),
        ("age ~ factor(h) + (1 | h)", {"family": "poisson"}, "identify sd(Intercept|h),"),
        ("y ~ (1 | g) + (1 | same)", {}, "tell sd(Intercept|g) and sd(Intercept|same) apart"),
        ("y ~ x + (1 | row)", {}, "tell sd(Intercept|row) and sigma apart"),
        ("y ~ t + (t | pair)", {}, "sd(t|pair), cor(Intercept,t|pair) and sigma apart"),
        ("age ~ (1 | row)", {"family": "negative_binomial"}, "sd(Intercept|row) and theta apart"),
        ("y > 1 ~ (1 | row)", {"family": "binomial", "intervals": "calibrated"}, "identify sd(Int"),
    ],
)
def test_a_variance_that_the_data_cannot_identify_is_named(formula, options, message):
    with pytest.warns(sv.FitWarning, match=re.escape(message)):
        sv.fit(formula, D, **options)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (x | pair)", "gaussian"),
        ("z ~ (x | g)", "gaussian"),
        ("age ~ (1 | row)", "poisson"),
    ],
)
def test_a_variance_that_is_only_weak_or_zero_gets_no_warning(formula, family):
    assert not sv.fit(formula, D, family=family).warnings


def test_may_be_zero_agrees_with_the_interval():
    rng, g = np.random.default_rng(0), np.arange(400) // 10
    data = {"g": g, "arm": g % 2, "ctl": 1 - g % 2, "trt": g % 2}
    for treated in (1.4, 0):
        y = np.where(g % 2, treated, 1.3) * rng.normal(size=40)[g] + rng.normal(size=400)
        fit = sv.fit("y ~ arm + (0 + ctl | g) + (0 + trt | g)", data | {"y": y})
        lower = fit.summary().lower
        assert [note.split()[0] for note in fit.notes] == ["sd(trt|g)"] * (not treated)
        assert lower["sd(ctl|g)"] > 0.7
        assert (lower["sd(trt|g)"] < 0.03) == (not treated)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (
            sv.Prior(beta_cov=100.0),
            "Intercept, normal(0, 10), conflicts with the data, which alone put it near 251.",
        ),
        (sv.Prior(beta_mean=[250, -20], beta_cov=[1e4, 4]), "Days, normal(-20, 2), conflicts"),
        (sv.Prior(noise=sv.HalfT(df=30, scale=2)), "sigma, half-t(30, 2), conflicts"),
        (
            sv.Prior(levels=[sv.HuangWand(df=50, scale=[100, 0.3])]),
            "sd(Days|Subject), half-t(50, 0.3)",
        ),
    ],
)
def test_a_prior_that_conflicts_with_the_data_is_named(prior, message):
    with pytest.warns(sv.FitWarning, match=re.escape(message)):
        sv.fit(SLEEP, public("sleepstudy"), prior=prior)


def test_a_conflict_is_found_in_another_family_and_where_few_groups_absorb_it():
    with pytest.warns(sv.FitWarning, match="prior of Intercept.* near 3.3"):
        sv.fit("age ~ x + (1 | g)", D, family="poisson", prior=sv.Prior(beta_cov=0.01))
    with pytest.warns(sv.FitWarning, match="prior of Intercept"):
        sv.fit("I(y + 100) ~ x + (1 | h)", D, prior=sv.Prior(beta_cov=25.0))


def priors_in(fit):
    lines = str(fit).split("\nPriors\n")[1].split("\n\n")[0].splitlines()
    return dict(line.split(maxsplit=1) for line in lines)


def test_the_report_shows_the_priors_in_the_datas_units():
    data, given = public("sleepstudy"), sv.HuangWand(df=3, scale=[50, 10])
    prior = sv.Prior(
        beta_mean=[250, 0], beta_cov=[2500, 400], noise=sv.HalfT(scale=30), levels=[given]
    )
    fit = sv.fit(SLEEP, data, prior=prior)
    assert list(priors_in(fit).values()) == [
        *("normal(250, 50)", "normal(0, 20)"),
        *("half-t(3, 50)", "half-t(3, 10)", "Huang-Wand(3)", "half-t(1, 30)"),
    ]
    assert "half-t(3, 50)" in fit._repr_html_()
    assert "*" not in str(fit)

    default, scale = priors_in(fit := sv.fit(SLEEP, data)), 2.5 * data.Reaction.std(ddof=0)
    assert default["sd(Intercept|Subject)"] == f"half-t(2, {scale:.3g})*"
    assert default["sd(Days|Subject)"] == f"half-t(2, {scale / data.Days.std(ddof=0):.3g})"
    assert "* This prior is for the effects at the means" in str(fit)
