"""One design, fitted to many responses."""

import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from streamvi import progress as shown
from streamvi.api.responses import Answer, Responses, marked
from streamvi.api.solving import Options, described
from streamvi.api.tracers import refuse_tracers
from streamvi.data.sources import Data, Weights
from streamvi.errors import InputError, warn
from streamvi.inference.priors import Prior
from streamvi.likelihoods import families
from streamvi.results import marginals
from streamvi.results.batches import BatchedFits, Effort
from streamvi.runtime import host
from streamvi.runtime.threads import own_cores, share_out

_TRIALS = 3  # responses


def fit_many(
    formula: str,
    data: Data,
    responses: Iterable[str],
    *,
    family: str = "gaussian",
    link: str | None = None,
    sigma: float | str | None = None,
    df: float | None = None,
    weights: Weights = None,
    prior: Prior | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit one model to each of many columns, and give all their summaries in one table.

    Each answer is that of `streamvi.fit`, whose options these are. A response leaves out the rows
    in which it is missing. Gaussian ones with the default prior are fitted side by side, with other
    draws of the variances, so that their answers differ as those of two seeds do.

    Args:
        formula: with no response, as in `"~ x + (1 | g)"`.
        responses: the names of columns.
        level: the probability of the intervals.

    Returns:
        A table indexed by response and parameter. After the columns of `Fit.summary` come `status`,
        which is "ok", "warning" or "failed", and the `message` of any warning or error.

    Warns:
        FitWarning: once, if any response is marked.
    """
    refuse_tracers("fit_many", "streamvi.mfvb under jax.vmap", data, weights, prior)
    family, sigma = described(family, link, sigma, df)
    at = marginals.probabilities(level)
    options = Options(family=family, seed=seed, progress=progress)
    if not isinstance(formula, str) or not formula.lstrip().startswith("~"):
        raise InputError("The formula must start with ~, and have no response: ~ x + (1 | group).")
    names = (
        [] if isinstance(responses, str) or not isinstance(responses, Iterable) else list(responses)
    )
    if (
        not names
        or not all(isinstance(name, str) for name in names)
        or len(set(names)) < len(names)
    ):
        raise InputError("responses must be a list of the names of columns, each given once.")
    with options.running():
        fits = Responses(formula.lstrip(), sigma, data, names, weights, prior, options, at)
        answers = _side_by_side(fits, names)
        for done, name in enumerate(left := [name for name in names if name not in answers]):
            with shown.aside(f"response {done + 1:,} of {len(left):,}"):
                answers[name] = fits.alone(name)
    return _as_table(names, [answers[name] for name in names])


def _side_by_side(fits: Responses, names: list[str]) -> dict[str, Answer]:
    """Those that a batch can give: first quickly, and then with more sweeps and draws."""
    design, columns, answers = fits.design, fits.table.columns, dict[str, Answer]()
    family = families.named(fits.options.family)
    plain = family.learns_sigma() and not design.encoding.formula.structured
    if fits.prior or not plain or design.model.probes:
        return answers
    batches = BatchedFits(fits.matrix, design, fits.at, fits.options.seed)
    marks = marked(design.warnings)
    numeric = (name for name in names if columns[name].dtype.kind in "iuf")
    # Batches without missing values are quicker.
    left = sorted(numeric, key=lambda name: np.isnan(fits.values(name)).any())

    @host()  # JAX's precision is set for each thread
    def take(effort: Effort, size: int, number: int) -> None:
        shown.report(f"fitting response {len(answers) + 1:,} of {len(names):,}")
        some = left[number * size : (number + 1) * size]
        tables, good = batches.summaries(np.array(list(map(fits.values, some))), effort)
        for k in np.flatnonzero(good):
            answers[some[k]] = Answer(fits.parameters, tables[k], *marks)

    for effort in Effort:
        size = -(-batches.size // 8**effort)
        if effort == Effort.USUAL:
            # Where the variances are uncertain, a design may need exact intervals.
            answers |= {name: fits.alone(name) for name in left[:_TRIALS]}
            if any(answers[name].exact for name in left[:_TRIALS]):
                break
            left = left[_TRIALS:]
        with own_cores():
            share_out(functools.partial(take, effort, size), range(-(-len(left) // size)), 2)
        left = [name for name in left if name not in answers]
    return answers


def _as_table(names: list[str], answers: list[Answer]) -> pd.DataFrame:
    counts = [len(answer.parameters) for answer in answers]
    parameters = [name for answer in answers for name in answer.parameters]
    index = pd.MultiIndex.from_arrays(
        [pd.Index(names).repeat(counts), parameters], names=["response", "parameter"]
    )
    table = pd.DataFrame(np.vstack([answer.table for answer in answers]), index, marginals.COLUMNS)
    marks = pd.DataFrame([(a.status, a.message) for a in answers], names, ["status", "message"])
    if len(odd := marks[marks.status != "ok"]):
        warn(
            f"{len(odd):,} of {len(names):,} responses failed or have a warning: see the columns "
            f"status and message. That of {odd.index[0]!r} is: {odd.message.iloc[0]}"
        )
    return table.assign(**{name: mark.array.repeat(counts) for name, mark in marks.items()})
