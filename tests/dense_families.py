"""Dense non-conjugate message passing, with short plain steps: the answer to check against.

It shares no code with the library. Expectations use a fine grid, and SciPy's distributions.
"""

import numpy as np
from scipy import optimize, special, stats

from tests.dense_mfvb import Variance, variances

GRID = np.linspace(-9, 9, 73)
MASS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()

LOG_PMF = {
    "binomial": lambda y, n, eta, _: (
        stats.binom.logpmf(y, n, 0.5) + n * np.log(2) + y * eta - n * np.logaddexp(0, eta)
    ),
    "poisson": lambda y, n, eta, _: stats.poisson.logpmf(y, np.exp(eta)),
    "negative_binomial": lambda y, n, eta, t: (
        stats.nbinom.logpmf(y, t, 0.5)
        + y * (eta - np.log(t))
        - (y + t) * (np.logaddexp(0, eta - np.log(t)) - np.log(2))
    ),
}


def _over_theta(expected, mean_log, mean):
    """Three values of θ, weighted as in Simpson's rule, with these means of log θ and θ."""
    step = optimize.brentq(
        lambda s: (2 + np.cosh(s)) / 3 - mean / np.exp(mean_log), 0, 50, xtol=1e-15
    )
    return sum(w / 6 * expected(np.exp(mean_log + k * step)) for k, w in ((-1, 1), (0, 4), (1, 1)))


def dense_family(family, y, trials, offset, weights, X, terms, beta_mean, beta_cov, noise, levels):
    """The arguments and the result are like those of `dense_mfvb`."""
    N, p = X.shape
    blocks = variances(terms, levels)
    wide = [(np.eye(g.max() + 1)[g][:, :, None] * Z[:, None]).reshape(N, -1) for Z, g in terms]
    C, P = np.hstack([X, *wide]), np.linalg.inv(beta_cov)
    edges = np.cumsum([p] + [w.shape[1] for w in wide])
    spans = [slice(a, b) for a, b in zip(edges, edges[1:], strict=False)]
    precision, shift, message, mean = np.ones(N), np.zeros(N), np.array([N, N], float), 0
    if family == "poisson":
        precision, shift = y + 0.5, (y + 0.5) * (np.log(y + 0.5) - offset)
    dispersion = Variance(N, *noise) if family == "negative_binomial" else None
    for _ in range(5000):
        A, a = C.T * (weights * precision) @ C, C.T @ (weights * shift)
        A[:p, :p] += P
        a[:p] += P @ beta_mean
        for v, span in zip(blocks, spans, strict=True):
            A[span, span] += np.kron(np.eye(v.count), v.M)
        cov, before = np.linalg.inv(A), mean
        mean = cov @ a
        d = mean[:p] - beta_mean
        elbo = (len(a) * (1 + np.log(2 * np.pi)) - np.linalg.slogdet(A)[1]) / 2
        elbo -= (p * np.log(2 * np.pi) + np.linalg.slogdet(beta_cov)[1]) / 2
        elbo -= (d @ P @ d + np.sum(P * cov[:p, :p])) / 2
        u_mean, u_cov = [], []
        for v, span in zip(blocks, spans, strict=True):
            u_mean.append(mean[span].reshape(v.count, v.q))
            u_cov.append(np.einsum("iaib->iab", cov[span, span].reshape((v.count, v.q) * 2)))
            elbo += v.update(u_mean[-1].T @ u_mean[-1] + u_cov[-1].sum(0))

        m, sd = C @ mean, np.sqrt((C @ cov * C).sum(1))

        def expected(theta, m=m, sd=sd):
            """The log likelihood, its slope and minus its curvature, by Stein's identities."""
            values = LOG_PMF[family](y, trials, m + offset + sd * GRID[:, None], theta)
            return np.array([MASS, MASS * GRID, MASS * (1 - GRID**2)]) @ values / [sd**0, sd, sd**2]

        if dispersion is None:
            values, slope, bend = expected(None)
        else:
            dispersion.count, dispersion.xi = message[0], dispersion.nu + message[0]
            elbo += dispersion.update(message[1:, None])
            rate = dispersion.Lambda[0, 0] / 2
            moments = special.digamma(dispersion.xi / 2) - np.log(rate), dispersion.M[0, 0]
            elbo -= (message @ [moments[0] - np.log(2 * np.pi), -moments[1]]) / 2
            values, slope, bend = _over_theta(expected, *moments)
            h = 1e-3 / dispersion.xi
            gradient = [
                weights @ sum(
                    c * _over_theta(expected, *(moments + k * h * axis))[0]
                    for k, c in ((-2, 1), (-1, -8), (1, 8), (2, -1))
                ) / (12 * h)
                for axis in np.eye(2)
            ]  # fmt: skip
            message += 0.7 * (np.array([2, -2]) * gradient - message)
        precision += 0.7 * (bend - precision)
        shift += 0.7 * (slope + bend * m - shift)
        if np.abs(mean - before).max() < 1e-9:
            break
    else:
        raise RuntimeError("dense_family did not converge")
    return {
        "beta_mean": mean[:p], "beta_cov": cov[:p, :p], "u_mean": u_mean, "u_cov": u_cov,
        "noise": dispersion, "levels": blocks, "cov": cov, "elbo": [elbo + weights @ values],
    }  # fmt: skip
