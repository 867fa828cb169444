"""What the files beside this one hold. They were written once, by `python -m` on this module.

There is a saved fit of every kind of model, and a pickle of the other objects that came with
version 3. rows.csv is simulated. `results` and `answers` use them, for a later release to compare.
"""

import json
import pickle
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

import streamvi as sv
from streamvi.linalg.top import planning

HERE = Path(__file__).parent
G = " ~ x + (1 | g)"
RATING = 'ordered(word, levels = c("low", "mid", "high"))'
MODELS = {
    "nested": ("y ~ x * f + (1 | h) + (x | h:g)", {"weights": "w"}),
    "regression": ("y ~ ns(z, 3) + price + as.numeric(as.Date(day))", {}),
    "gibbs": ("y" + G, {"method": "gibbs", "draws": 20, "chains": 2, "warmup": 20}),
    "streamed": ("y ~ scale(x) + (1 | h/g)", {"stream": True}),
    "smooths": ("y ~ s(z, k = 5) + (s(z, k = 4) | h)", {}),
    "crossed": ("y" + G + " + (x | c)", {}),
    "iterative": ("y" + G + " + (1 | c)", {}),
    "ar": ("y" + G + " + ar(t, g)", {}),
    "uneven-ar-sigma": ("y" + G + " + ar(t + z / 4, g) + (1 | c)", {"sigma": "~ f"}),
    "sigma": ("y" + G, {"sigma": "~ f + z"}),
    "known": ("y" + G, {"sigma": 1.0, "weights": "w"}),
    "student_t": ("y" + G, {"family": "student_t"}),
    "given-df": ("y" + G, {"family": "student_t", "df": 4}),
    "binomial": ("I(y > 0)" + G, {"family": "binomial"}),
    "exact": ("I(y > 0)" + G, {"family": "binomial", "intervals": "exact"}),
    "probit": ("I(y > 0)" + G + " + (1 | c)", {"family": "binomial", "link": "probit"}),
    "cloglog": ("cbind(n, t)" + G, {"family": "binomial", "link": "cloglog"}),
    "ordinal": (RATING + G, {"family": "ordinal"}),
    "poisson": ("n" + G + " + offset(log(w))", {"family": "poisson"}),
    "updated": ("n" + G, {"family": "poisson", "stream": True}),
    "negative_binomial": ("n" + G, {"family": "negative_binomial"}),
    "zero_inflated_poisson": ("n" + G, {"family": "zero_inflated_poisson"}),
    "zero_inflated_negative_binomial": ("n" + G, {"family": "zero_inflated_negative_binomial"}),
    "gamma": ("exp(y)" + G, {"family": "gamma"}),
    "beta": ("plogis(y)" + G, {"family": "beta"}),
}


def rows():
    return pd.read_csv(HERE / "rows.csv")


def _lists(found):
    return {
        name: np.concatenate([np.ravel(np.asarray(a, float)) for a in jax.tree.leaves(part)])
        for name, part in found.items()
    }


def results(name, fit):
    new = rows()[:4].assign(t=[20, 21, 22, 23])
    trials = [4] * 4 if name == "cloglog" else None
    found = {
        "summary": fit.summary(),
        "effects": [fit.random_effects(level).iloc[:3, -5:] for level in fit.n_groups] or 0,
        "means": fit.predict(new),
        "observations": fit.predict(new, kind="observation", weights=trials),
    }
    if "stream" not in MODELS[name][1]:
        found["rows"] = [fit.fitted()[:4], fit.residuals()[:4]]
    return _lists(found)


def pickled():
    data = rows()
    designs = [
        sv.design("y ~ scale(x) + ar(t, g) + (1 | g)", data, sigma="~ f"),
        sv.design(RATING + " ~ s(z, k = 4) + (1 | g)", data, family="ordinal", link="probit"),
    ]
    with mock.patch.object(planning, "is_dense_cheaper", return_value=False):
        designs.append(sv.design("y" + G + " + (1 | c)", data))
    return {
        "designs": designs,
        "posteriors": list(map(sv.mfvb, designs)),
        "likelihoods": list(map(sv.MarginalLikelihood, designs)),
        "codes": sv.Groups.from_codes(data.g.to_numpy(), sizes=(15,)),
        "prior": sv.Prior(beta={1: sv.Normal(1, 0.1)}, parameters={"df": sv.Normal(2, 0.5)}),
        "regressor": sv.sklearn.MixedRegressor("y" + G, sigma="~ f", intervals="mean-field").fit(
            data
        ),
    }


def answers(kept):
    data, pairs = rows(), list(zip(kept["designs"], kept["posteriors"], strict=True))
    X, one = np.column_stack([np.ones(len(data)), data.x]), np.eye(1)
    arrays = data.y.to_numpy(), X, (X[:, :1],), kept["codes"], kept["prior"]
    marginals = (
        likelihood(post.noise and 0.5, [one] * len(d.Z), post.parameters)
        for likelihood, (d, post) in zip(kept["likelihoods"], pairs, strict=True)
    )
    found = {
        "designs": [[d.rows(data[:2]), d.index[:2], sv.mfvb(d, tol=1e-10).elbo] for d, _ in pairs],
        "posteriors": [[p.predict(*d.rows(data[:2])), p.parameters] for d, p in pairs],
        "likelihoods": list(marginals),
        "codes and prior": sv.mfvb(*arrays, family="student_t", tol=1e-10).beta.mean,
        "regressor": kept["regressor"].predict(data[:2]),
    }
    return _lists(found)


def _simulated(n=96):
    rng = np.random.default_rng(3)
    g, t = divmod(rng.permutation(n), 8)
    x, z, c, u = *rng.normal(size=(2, n)), rng.integers(0, 5, n), rng.normal(size=(2, 12))
    y = 0.5 * x + 0.7 * u[0, g] + 0.4 * u[1, c] + 0.5 * rng.standard_t(5, n)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "h": g // 3, "c": c, "t": t})
    return data.assign(
        f=rng.choice(["a", "b"], n),
        w=1 + c % 2,
        n=rng.poisson(np.exp(y + 1)) * (rng.uniform(size=n) > 0.2),
        word=np.array(["low", "mid", "high"])[np.digitize(y, [-0.5, 0.5])],
        price=[f"${value:,.2f}" for value in rng.uniform(500, 3000, n)],
        day=[f"2020-03-{day:02}" for day in rng.integers(1, 29, n)],
    ).round(4)


def _write():
    assert not (HERE / "rows.csv").exists(), "These files stand for what users have saved."
    _simulated().to_csv(HERE / "rows.csv", index=False)
    found = {}
    for name, (formula, options) in MODELS.items():
        with mock.patch.object(planning, "is_dense_cheaper", return_value=name != "iterative"):
            data, options = rows(), {"intervals": "calibrated", "draws": 100} | options
            if name == "gibbs":
                del options["intervals"]
            fit = sv.fit(formula, data[:60] if name == "updated" else data, **options)
        fit = fit.update(data[60:], draws=100) if name == "updated" else fit
        fit.save(HERE / f"{name}.svi")
        found[name] = results(name, fit)
    with jax.enable_x64(True):
        (HERE / "objects.pickle").write_bytes(pickle.dumps(kept := pickled()))
        found["objects"] = answers(kept)
    text = json.dumps(found, default=lambda a: [float(f"{value:.10g}") for value in a])
    (HERE / "results.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.FitWarning)  # so few draws keep the files small
    _write()
