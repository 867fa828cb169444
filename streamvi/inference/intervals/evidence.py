"""The likelihood of β and the variances, in a family that is not conjugate, without approximation.

The rough innermost groups are integrated by quadrature. All other effects are drawn from the
Gaussian model of the sites, so that what is left is an unbiased estimate.
"""

import functools
import math

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from streamvi import progress
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.intervals.adaptive import Bins, Plan
from streamvi.inference.intervals.coordinates import Matrices
from streamvi.inference.intervals.draws import Expansion
from streamvi.inference.intervals.refinement import planned
from streamvi.inference.sites import Likelihood, Sites
from streamvi.inference.sweeps import LinearModel, factor_for
from streamvi.likelihoods.parameters import Theta
from streamvi.linalg import kernels
from streamvi.linalg.inverse import predictor_by_slot
from streamvi.linalg.passes import beta_loadings, with_response
from streamvi.linalg.predictor import Predictor
from streamvi.runtime import Array, Module, devices, disk, jnp, lax, map_draws, processes, program

_BATCH = 2**22  # numbers that one call works on
_MOST_DRAWS = 256  # in one call


class Evidence(Module):
    """A function of draws of the variances and of β's noise."""

    model: GeneralisedModel
    working: LinearModel
    sites: Sites
    plans: tuple[Plan, ...]
    """One for each of the model's spans of rows."""
    groups: tuple[Int[Array, " slots"], ...]
    """For each nested level, the group of every innermost slot."""

    @classmethod
    def of(cls, model: GeneralisedModel, sites: Sites, about: Expansion) -> "Evidence":
        placed, tree = model.placed(), model.groups.layout.tree
        plans = planned(placed, sites, about.model, about.root, for_draws=True).plans
        groups = model.groups.nested_codes(np.arange(len(tree.counts[0]) * tree.slots[-1]))
        return cls(placed, about.model, *devices.resident((sites, plans, tuple(groups))))

    @property
    def work(self) -> int:
        """About how many numbers each draw works on."""
        by_row = len(self.sites.slope) * (2 + sum(self.model.blocks.widths))
        by_row = by_row + sum(bins.work for plan in self.plans for bins in plan.bins)
        return int(processes.total(by_row)) + self.working.work

    def __call__(
        self,
        roots: Matrices,
        means: Float[np.ndarray, "p draws"],
        noise: Float[np.ndarray, "p draws"],
        seed: int,
        common: bool = False,
    ) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, "p draws"]]:
        """For each draw: log p(y, noise | Σ, θ), and β.

        β is its mean plus its loadings times that noise. With `common`, all share one draw of the
        effects, so that they differ smoothly.
        """
        model, n, found = self.model, roots.shape[-1], []
        shapes = list(zip(model.blocks.widths, model.groups.sizes, strict=True))
        step = min(2 ** max(_BATCH // self.work, 1).bit_length() // 2, _MOST_DRAWS, n)
        depth = model.groups.depth
        for start in range(0, n, step):
            progress.report(f"importance sampling: draw {start + 1:,} of {n:,}")
            own = rng = np.random.default_rng([seed, start * (not common)])
            if processes.are_sharing():  # they all draw the same crossed effects
                own = rng.spawn(jax.process_count())[processes.number()]
            chosen = np.arange(start, start + step) % n
            effects = [
                (own if level < depth else rng).standard_normal((1 if common else step, *shape))
                for level, shape in enumerate(shapes)
            ]
            effects = [np.broadcast_to(a, (step, *a.shape[1:])) for a in effects]
            draws = roots.transpose(2, 0, 1)[chosen], means.T[chosen], noise.T[chosen], effects
            found.append(devices.on_host(_evidence.run(self, draws, to_come=(n - start) / step)))
        logs, beta = (np.concatenate(part)[:n] for part in zip(*found, strict=True))
        return logs - len(noise) * math.log(2 * math.pi) / 2, beta.T


def _beyond(likelihood: Likelihood, sites: Sites, eta: Array, theta: Theta) -> Array:
    """Each row's log likelihood less that of its working response, at η less its offset."""
    values = likelihood.family.kernel_value(eta + likelihood.offset, theta)
    gap = eta - sites.response
    return values + sites.precision / 2 * gap * gap


def _bin(theta: Theta, mean: Array, loadings: Array, everything: PyTree, bins: Bins) -> Array:
    likelihood, sites = jax.tree.map(lambda a: kernels.take(a, bins.rows), everything)
    eta = kernels.take(mean, bins.rows) + bins.deviations(kernels.take(loadings, bins.rows))
    logs = _beyond(likelihood, sites, eta, theta) * (likelihood.weights * bins.filled)
    return bins.integrate(logs, weigh=False)[0]


@program
def _evidence(target: Evidence, draws: PyTree) -> tuple[Array, Array]:
    model, working, depth = target.model, target.working, len(target.groups)
    everything = model.rows, model.likelihood, target.sites.of_rows

    def given(draw: PyTree) -> tuple[Array, Array]:
        root, centre, noise, effects = draw
        factor, theta = factor_for(working, root), model.blocks.theta(root)
        beta = centre[:, None] + kernels.matmul(beta_loadings(factor)[:, :-1], noise[:, None])
        squares = factor.residual + (kernels.matmul(factor.top, with_response(beta)) ** 2).sum()
        means = list(predictor_by_slot(factor, beta, working.tree).loadings)
        shifts = list[Array]()
        if model.crossed:
            top = jnp.concatenate([a.ravel() for a in effects[depth:]])
            moves, departures = factor.crossed.departures(top[None])
            shifts = [move[0] for move in moves]
            for k, departure in enumerate(departures, -len(departures)):
                means[k] = means[k] + departure.swapaxes(0, 1)

        def part(plan: Plan, span: slice) -> Array:
            rows, likelihood, sites = disk.within(span, everything)
            drawn, codes = plan.places < 0, [kernels.take(a, rows[1]) for a in target.groups]
            noises = list(map(kernels.take, effects, codes))
            noises[-1:] = [leaves * drawn for leaves in noises[-1:]]
            if model.crossed:
                noises = list(map(jnp.add, noises, map(kernels.take, shifts, codes)))
            mean, _, loadings = Predictor(means).with_loadings(model.terms(*rows))
            if noises:
                mean = mean + kernels.sum_products(loadings, jnp.concatenate(noises[::-1]))
            one_bin = functools.partial(_bin, theta, mean, loadings, (likelihood, sites))
            others = jnp.where(drawn, _beyond(likelihood, sites, mean, theta), 0)
            total = likelihood.total(others + likelihood.family.constant(theta))
            return kernels.add([*(lax.map(one_bin, bins).sum() for bins in plan.bins), total])

        parts = map(part, target.plans, model.spans)
        logs = (model.blocks.count * jnp.log(kernels.diagonal(root)))[model.blocks.first :].sum()
        gaussian = logs + working.log_beta_root() - (factor.log_det + squares) / 2
        return gaussian + processes.total(kernels.add(parts)) + model.of_earlier(theta), beta[:, 0]

    return map_draws(given, draws, target.work // 2)
