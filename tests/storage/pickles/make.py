"""What the pickles beside this file hold. They were written once, by release 2418bae.

`pickled` names the objects, and `answers` uses each, so that a later release can be compared.
"""

import jax
import numpy as np

import streamvi as sv

rng = np.random.default_rng(0)
g, a = np.repeat(np.arange(12), 4), np.arange(48) % 3
X = np.column_stack([np.ones(48), rng.normal(size=48)])
y = X @ [1, 0.5] + rng.normal(size=12)[g] + rng.normal(size=48)
counts, Z = rng.poisson(np.exp(y / 2)), (X[:, :1], X)
TABLE = {"y": y, "x": X[:, 1], "g": g}


def pickled():
    nested, crossed = sv.Groups(g // 3, g), sv.Groups(g, crossed=[a])
    fit = sv.fit("y ~ x + (1 | g)", TABLE, draws=256)
    graphs = {
        family: sv.fragments.mixed_model(response, X, Z, nested, family=family)
        for family, response in [
            ("gaussian", y),
            ("binomial", counts > 1),
            ("poisson", counts),
            ("negative_binomial", counts),
        ]
    }
    return {
        "fit": fit,
        "plots": fit.plot,
        "regressor": sv.sklearn.MixedRegressor("y ~ x + (1 | g)", intervals="mean-field").fit(
            TABLE
        ),
        "file": sv.File("a.csv", separator=";"),
        "spline": sv.Spline(X[:, 1], 6),
        "prior": sv.Prior(beta_cov=4.0, noise=sv.HalfT(), levels=[sv.HuangWand(scale=2)] * 2),
        "groups": [nested, crossed],
        "posteriors": [sv.mfvb(y, X, Z, groups) for groups in (nested, crossed)],
        "chains": sv.gibbs(y, X, Z, nested, key=jax.random.key(0), draws=4, warmup=0),
        "likelihood": sv.MarginalLikelihood(y, X, Z, nested),
        "solved": sv.sparse.solve_least_squares(y, X[:, 1:], Z[:1], sv.Groups(g)),
        "graphs": graphs,
        "passed": sv.fragments.pass_messages(*graphs["gaussian"], tol=1e-2),
    }


def answers(kept):
    fits = [sv.mfvb(y, X, Z, groups, kept["prior"], tol=1e-10) for groups in kept["groups"]]
    draws = [post.sample(jax.random.key(0), 2) for post in kept["posteriors"]]
    stepped = [(f, sv.fragments.step(f, q)) for f, q in kept["graphs"].values()]
    found = {
        "fit": kept["fit"].summary(),
        "plots": len(kept["plots"].coefficients().axes),
        "regressor": kept["regressor"].predict(TABLE),
        "file": kept["file"] == sv.File("a.csv", separator=";"),
        "spline": kept["spline"](np.array([-9, 0.0])),
        "groups": [[*groups.labels, *groups.parents, groups.sizes] for groups in kept["groups"]],
        "codes": kept["groups"][0].codes,
        "prior": [post.elbo for post in fits],
        "posteriors": [[d.beta, d.effects, d.covariances] for d in draws],
        "chains": [kept["chains"].draws.beta, kept["chains"].effects[1].cov],
        "likelihood": kept["likelihood"](0.8, (np.eye(1), np.eye(2))),
        "solved": (kept["solved"].blocks * 2).levels[0].own,
        "graphs": [sv.fragments.elbo(*graph) for graph in stepped],
        "passed": sv.fragments.unconstrain(kept["passed"].q),
    }
    return {
        name: np.concatenate(
            [np.ravel(np.asarray(a, float)) for a in jax.tree.leaves(part)]
        ).tolist()
        for name, part in found.items()
    }
