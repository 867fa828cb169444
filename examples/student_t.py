"""A fragment of your own: a Student-t likelihood, which shrugs off outliers.

To fit such a model, use family="student_t". This shows how to add one that streamvi lacks.

python examples/student_t.py
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import t

import streamvi as sv
from streamvi.fragments import Fragment, GaussianMessage, WishartMessage, mixed_model, pass_messages


class StudentT(Fragment):
    """y ~ t(df, Xβ + Zu, σ): a Gaussian in which each row has a gamma-distributed weight.

    The weights' optimal q-densities have a closed form, so they need no nodes of their own.
    """

    y: jax.Array
    X: jax.Array
    Z: tuple[jax.Array, ...]
    df: float = eqx.field(static=True)

    def squares(self, q: dict) -> jax.Array:
        mean, variance = q["effects"].linear_predictor(self.X, self.Z)
        return (self.y - mean) ** 2 + variance

    def messages(self, q: dict) -> dict:
        precision, squares = q["noise"].mean_inverse()[0, 0], self.squares(q)
        weights = (self.df + 1) / (self.df + precision * squares)
        rows = self.y, self.X, self.Z, q["effects"].groups
        return {
            "effects": GaussianMessage.from_rows(*rows, weights * precision),
            "noise": WishartMessage(-len(self.y) / 2, -(weights @ squares)[None, None] / 2),
        }

    def expected_log(self, q: dict) -> jax.Array:
        standardised = jnp.sqrt(q["noise"].mean_inverse()[0, 0] * self.squares(q))
        return (t.logpdf(standardised, self.df) - q["noise"].mean_log_det() / 2).sum()


def main() -> tuple[sv.Posterior, sv.fragments.GraphResult]:
    rng = np.random.default_rng(0)  # simulated: slope 2, with one row in twenty corrupted
    g = np.repeat(np.arange(50), 20)
    X = np.column_stack([np.ones(len(g)), rng.normal(size=len(g))])
    y = X @ [1, 2] + rng.normal(size=50)[g] + rng.normal(0, 0.5, len(g))
    y[::20] -= 15 * X[::20, 1]
    Z, groups = (X[:, :1],), sv.Groups(g)

    (_, *others), start = mixed_model(y, X, Z, groups)
    robust = pass_messages([StudentT(y, X, Z, df=3.0), *others], start)
    gaussian = sv.mfvb(y, X, Z, groups)
    print(f"Gaussian:  slope {gaussian.beta.mean[1]:.3f}, ELBO {gaussian.elbo:.1f}")
    print(f"Student-t: slope {robust.q['effects'].moments.vector[1]:.3f}, ELBO {robust.elbo:.1f}")
    return gaussian, robust


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
