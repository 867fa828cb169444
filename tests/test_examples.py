import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from examples import (
    ascent_methods,
    empirical_bayes,
    influence,
    network_head,
    nuts_on_marginal,
    poststratification,
    ratings,
    stochastic_gradients,
)
from tests.helpers import ROOT, public

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_empirical_bayes_learns_the_prior():
    learned, errors = empirical_bayes.main(studies=60, steps=100)
    assert_allclose([learned["mean"], learned["sd"]], [2.0, 0.3], atol=0.12)
    assert errors["learned"] < 0.85 * errors["vague"]


def test_a_network_with_a_multilevel_layer_beats_either_alone(compiled_by_jax):
    alone, linear, both = network_head.main(steps=300).values()
    assert both < 0.99 * min(alone, linear)
    assert len(compiled_by_jax) < 100  # none of them for each step


def test_stochastic_gradients_reach_the_fixed_point():
    natural, adam = stochastic_gradients.main().values()
    assert max(natural[-1], adam[-1]) < 0.25
    assert min(natural[0], adam[0]) > 10


def test_three_kinds_of_ascent_reach_the_same_elbo(tmp_path):
    gaps = ascent_methods.main(tmp_path / "ascent.png", n_groups=10, steps=600)
    plain, natural, coordinate = gaps.values()
    assert coordinate[15] < natural[15] < plain[15]
    assert all(-1e-8 < gap[-1] < 1e-3 for gap in gaps.values())
    assert (tmp_path / "ascent.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", nuts_on_marginal.MODELS)
def test_nuts_on_the_marginal_agrees_with_a_fit(name):
    formula, family, scale = nuts_on_marginal.MODELS[name]
    # As the example's, and unlike the default, this prior is on effects that are not centred.
    prior = sv.Prior(levels=[sv.HuangWand(scale=scale)] * formula.count("|"))
    summary = sv.fit(formula, public(name), family=family, prior=prior).summary()
    for key, draws in nuts_on_marginal.main(name, draws=400).items():
        assert abs(np.median(draws) - summary["median"][key]) < 0.3 * summary.sd[key]


def test_one_gradient_predicts_the_effect_of_dropping_rows():
    worst = influence.main()
    # A row's leverage makes its removal count for more than the first-order term.
    ratios = worst.refitted / worst.predicted
    assert ratios.between(1, 1.6).all()


def test_the_ratings_of_lecturers_agree_with_lme4():
    fit, lecturers = ratings.main()
    assert fit.elbo_error > 0
    found = fit.summary().drop("sd(Intercept|dept)")  # of 14 groups, so that the prior matters
    # From lme4 2.0: lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), InstEval).
    assert (
        np.abs(found["median"] - [3.28259, -0.09264, 0.32557, 0.515, 1.1775]) < 0.1 * found.sd
    ).all()
    assert 0.9 < lecturers["mean"].corr(lecturers.raw_mean) < 0.99


def test_two_processes_write_every_groups_effects_between_them(tmp_path):
    options = ["--processes=2", "--rows=200000", "--groups=2000", f"--effects={tmp_path}"]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    subprocess.run(
        [sys.executable, ROOT / "examples" / "hosts.py", *options], env=environment, check=True
    )
    effects = pd.read_parquet(tmp_path).query("term == 'Intercept'")
    assert sorted(effects.g) == list(range(2000))
    assert 0.93 < np.sin(7.0 * effects.g).between(effects.lower, effects.upper).mean() < 0.97


def test_poststratification_mends_a_biased_survey():
    whole, errors = poststratification.main()
    assert whole.lower < whole.truth < whole.upper < whole.survey
    assert errors["mean"] < 0.6 * errors["survey"]
