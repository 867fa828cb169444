import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamvi as sv
from streamvi.api.cli import main
from streamvi.results import marginals
from tests.helpers import public, table

AT = np.array([0.025, 0.5, 0.975])


@pytest.fixture(scope="module")
def egsingle():
    return sv.fit("math ~ year + (1 + year | schoolid/childid)", public("egsingle"))


def described(draws):
    return np.array([draws.mean(), draws.std(), *np.quantile(draws, AT)])


def test_summary_rows_and_columns(egsingle):
    summary = egsingle.summary()
    assert list(summary.columns) == ["mean", "sd", "lower", "median", "upper"]
    per_level = ["sd(Intercept|{})", "sd(year|{})", "cor(Intercept,year|{})"]
    groups = [row.format(name) for name in ("schoolid", "schoolid:childid") for row in per_level]
    assert list(summary.index) == ["Intercept", "year", *groups, "sigma"]
    assert (egsingle.summary(level=0.5).upper < summary.upper).all()
    with pytest.raises(sv.InputError, match="between 0 and 1"):
        egsingle.summary(level=95)


def test_summary_equals_draws_from_the_posterior():
    fit = sv.fit("y ~ x + (x + z | g)", table(), intervals="mean-field")
    block, noise, summary = fit.posterior.covariances[0], fit.posterior.noise, fit.summary()
    draws = stats.invwishart(float(block.xi) - 2, block.scale).rvs(200_000, random_state=0)
    sd = np.sqrt(np.diagonal(draws, axis1=1, axis2=2))
    sigma = stats.invgamma(noise.xi / 2, scale=noise.scale / 2).rvs(200_000, random_state=0) ** 0.5
    expected = {
        "sd(z|g)": sd[:, 2],
        "cor(x,z|g)": draws[:, 1, 2] / sd[:, 1] / sd[:, 2],
        "sigma": sigma,
    }
    for name, values in expected.items():
        assert_allclose(summary.loc[name], described(values), atol=0.03 * values.std())


@pytest.mark.parametrize(("dof", "rho"), [(4, 0.0), (5, 0.95), (30, -0.999), (1e6, 0.3)])
def test_correlation_equals_draws(dof, rho):
    scale = np.array([[4, 6 * rho], [6 * rho, 9]])
    draws = stats.invwishart(dof, scale).rvs(400_000, random_state=1)
    r = draws[:, 0, 1] / np.sqrt(draws[:, 0, 0] * draws[:, 1, 1])
    assert_allclose(marginals.correlation(dof, scale, AT), described(r), atol=0.05 * r.std())


@pytest.mark.parametrize("dof", [5, 300, 19_999, 20_001, 3e7])
def test_standard_deviation_equals_quadrature(dof):
    quantiles = np.sqrt(7 / stats.chi2(dof).isf((np.arange(200_000) + 0.5) / 200_000))
    expected = described(quantiles)
    assert_allclose(marginals.standard_deviation(dof, 7, AT), expected, atol=0.01 * expected[1])


def test_random_effects_carry_their_labels(egsingle):
    effects = egsingle.random_effects("schoolid:childid")
    assert list(effects.columns) == ["schoolid", "childid", "term", *marginals.COLUMNS]
    assert len(effects) == 2 * 1721
    for alias in ("childid", "childid:schoolid"):
        assert egsingle.random_effects(alias).equals(effects)

    # Effects joined to the rows by label must explain the response down to the noise.
    data, fixed = public("egsingle"), egsingle.summary()["mean"]
    fitted = fixed["Intercept"] + fixed["year"] * data.year
    for name in ("schoolid", "childid"):
        wide = egsingle.random_effects(name).pivot(index=name, columns="term", values="mean")
        fitted += data[name].map(wide["Intercept"]) + data[name].map(wide["year"]) * data.year
    assert (data.math - fitted).std() < fixed["sigma"]


def test_an_unknown_level_is_named(egsingle):
    with pytest.raises(sv.InputError, match="Did you mean 'schoolid'"):
        egsingle.random_effects("school")
    with pytest.raises(sv.InputError, match="which level"):
        egsingle.random_effects()


def test_names_that_clash_with_ours_stay_apart():
    data = table().rename(columns={"g": "term", "x": "sigma"})
    fit = sv.fit("y ~ sigma + (1 | term)", data)
    assert list(fit.summary().index) == ["Intercept", "`sigma`", "sd(Intercept|term)", "sigma"]
    assert list(fit.random_effects().columns[:2]) == ["term_label", "term"]


def test_reports(egsingle):
    text, summary = str(egsingle), egsingle.summary()
    for fact in ["7,230", "schoolid 60", "converged", "calibrated", "0.763", *summary.index]:
        assert fact in text
    assert max(map(len, text.splitlines())) <= 100


def test_the_command_line_writes_the_summary_as_json_and_as_inert_csv(tmp_path, capsys):
    data, path = table().rename(columns={"x": "=1+1"}), str(tmp_path / "a.parquet")
    data.to_parquet(path)
    summary = sv.fit(formula := "y ~ `=1+1` + (1 | g)", data).summary()
    assert not main(["fit", path, formula, "--format=json"])
    found = json.loads(capsys.readouterr().out)
    assert found["intervals"] == "calibrated"
    assert found["summary"][1] == pytest.approx({"parameter": "=1+1", **summary.loc["=1+1"]})
    assert not main(["fit", path, formula, "--format=csv"])
    assert "\n'=1+1," in capsys.readouterr().out
