"""The mean and variance of each row's linear predictor, Xβ + Σₗ Zₗuₗ."""

from collections.abc import Callable, Sequence

from jaxtyping import Float, Int, PyTree

from streamvi.linalg import kernels
from streamvi.linalg.blocks import Blocks
from streamvi.runtime import Array, Module, Scalar, jnp, lax

RowTerms = dict[int, tuple[Float[Array, "_ rows"], Int[Array, " rows"] | None]]
"""For β (at 0) and some levels (from 1, each after its ancestors): the columns, and each row's
group."""


class Predictor(Module):
    """The moments of (β, u). β comes first, as a level with one group, and groups are last axes.

    Their covariance is held as loadings, which keep more digits, or as blocks, which can be
    averaged and differentiated.
    """

    loadings: Sequence[Float[Array, "_ _ _"]]
    """Shape (q, columns, groups): on the group's and ancestors' noise, shared noise, and one."""
    covariances: Sequence[Sequence[Float[Array, "_ _ _"]]] = ()
    """Covariances with β, with each ancestor from the outermost in, and with the group itself."""

    @classmethod
    def of(cls, moments: Blocks) -> "Predictor":
        def groups_last(*arrays: Array) -> list[Array]:
            return [jnp.moveaxis(a, 0, -1) for a in arrays]

        means = groups_last(moments.vector[None], *(u.vector for u in moments.levels))
        blocks = (groups_last(u.top, *u.ancestors, u.own) for u in moments.levels)
        return cls([mean[:, None] for mean in means], [[moments.own[..., None]], *blocks])

    def __call__(
        self, rows: RowTerms, through_top: Callable[[Array, RowTerms], Scalar] | None = None
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """Each row's mean and variance.

        `through_top` gives the variance that the noise of any crossed effects adds, from the rows'
        loadings on the nested groups' noise.
        """
        mean, variance, own = self.with_loadings(rows)
        return mean, variance + through_top(own, rows) if through_top else variance

    def with_loadings(
        self, rows: RowTerms
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"], Float[Array, "_ rows"]]:
        """Those two without any noise of crossed effects, and the loadings on the nested groups'
        noise, from the innermost out."""
        shared = by_group(self.loadings[0], *rows[0])
        own, variances = shared[:0], []
        for k in filter(None, rows):
            loaded = by_group(self.loadings[k], *rows[k])
            new, shared = loaded[: -len(shared)], shared + loaded[-len(shared) :]
            if len(new):
                own = new + jnp.pad(own, ((len(new) - len(own), 0), (0, 0))) if len(own) else new
        for k in rows if self.covariances else ():
            for j, block in enumerate(self.covariances[k]):
                term = kernels.sum_products(by_group(block, *rows[k]), rows[j][0])
                variances.append(term if j == k else 2 * term)
        squares = (kernels.sum_products(a, a) for a in (own, shared[:-1]))
        return shared[-1], kernels.add([*variances, *squares]), own


def by_group(
    matrices: Float[Array, "i j groups"],
    columns: Float[Array, "i rows"],
    groups: Int[Array, " rows"] | None,
) -> Float[Array, "j rows"]:
    """Each row's vector times its group's matrix."""
    if groups is None or matrices.shape[-1] == 1:
        return kernels.matmul(matrices[..., 0].T, columns)

    def term(total: PyTree, step: tuple[Array, Array]) -> tuple[PyTree, None]:
        return total + kernels.take(step[0], groups) * step[1], None

    zeros = jnp.zeros((matrices.shape[1], len(groups)), columns.dtype)
    return lax.scan(term, zeros, (matrices, columns), unroll=len(columns) <= kernels.FEW_EFFECTS)[0]
