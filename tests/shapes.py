"""Use the package with its shape annotations enforced. It must be a new process's first import."""

import functools
import io
import warnings

import jaxtyping
from beartype import beartype

checked_functions = set()


def shapes_only(function):
    """Enforce the annotations that name axes, and leave the others to mypy."""
    kept = {name: a for name, a in function.__annotations__.items() if "jaxtyping" in repr(a)}
    function.__annotations__ = kept
    checked_functions.update([function.__qualname__] * bool(kept))
    return beartype(function) if kept else function


def use_everything():
    import jax
    import numpy as np

    import streamvi as sv
    from tests.helpers import ragged_codes, simulate, table

    data = table().assign(c=lambda d: d.age % 5)
    for formula, options in [
        ("y ~ x + z + (1 | h) + (x | g)", {"intervals": "exact", "draws": 256}),
        ("y ~ x + (x | h/g)", {"method": "vmp", "intervals": "mean-field", "stream": True}),
        ("y ~ s(x, k = 7) + (1 | h/g) + (z | f)", {}),
        ("c ~ x + (x | g) + (1 | f)", {"family": "negative_binomial"}),
        ("y ~ x + (x | g)", {"method": "gibbs", "draws": 8, "warmup": 0}),
    ]:
        sv.fit(formula, data, **options).save(file := io.BytesIO())
        fit = sv.load(io.BytesIO(file.getvalue()))
        fit.predict(data, kind="observation"), fit.random_effects("g"), fit.posterior, str(fit)

    rng = np.random.default_rng(0)
    y, *rest = simulate(rng, ragged_codes(rng, 2), (1, 3)).arguments
    graph = functools.partial(sv.fragments.mixed_model, y, *rest)
    for traced in (
        jax.grad(lambda y: sv.mfvb(y, *rest).sample(jax.random.key(0), 2).beta.sum()),
        jax.grad(lambda y: sv.mfvb(y > 0, *rest[:3], offset=y, family="binomial").elbo),
        lambda y: sv.log_marginal(y, *rest[:3], 1.0, (np.eye(1), np.eye(3))),
        lambda y: sv.sparse.solve_least_squares(y, *rest[:3]),
        lambda y: sv.fragments.natural_step(*graph()),
    ):
        jax.eval_shape(traced, y)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with jaxtyping.install_import_hook("streamvi", "__main__.shapes_only"):
        use_everything()
    print(len(checked_functions))
