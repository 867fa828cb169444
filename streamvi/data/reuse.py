"""Give another response to columns and groups that have already been read."""

from contextlib import ExitStack
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jaxtyping import Bool

from streamvi.data.columns import INTERCEPT, build_matrix, padded_matrix
from streamvi.data.encoding import Training
from streamvi.data.reading import ModelMatrix, RowCounts, RowSource
from streamvi.linalg.groups import GroupIndex


def with_response(read: ModelMatrix, source: RowSource) -> ModelMatrix | None:
    """What `source` would read, if its formula differs from a Gaussian one only in the response.

    Rows that lack the response stay in their places, and count as padding. The answer is None if
    their loss would change a basis, such as that of `scale`, a series, or the groups' nesting.
    """
    with ExitStack() as cleanup:
        frame, rows = source.first_frame(cleanup), cast(Training, read.training)
    used = np.ones(len(frame), bool) if frame.kept is None else frame.kept
    used = used if rows.kept is None else used[rows.kept]
    groups: GroupIndex | None = read.groups
    if not used.all():
        learned = read.encoding.codebook.transforms or rows.series
        groups = None if learned else _of_rows(read.groups, used)
    if groups is None:
        return None

    bare = replace(source, formula=replace(source.formula, fixed=((),), random=(), sigma=()))
    batch, n = bare.evaluate(frame), len(used)
    weight = None if batch.likelihood else frame.weight
    own, shifts = build_matrix([INTERCEPT], {}, batch.response, weight, len(frame))
    matrix = padded_matrix(len(read.matrix), n, read.matrix.shape[1])
    # Only the Gaussian family scales its rows by their weights' roots, which are the first column.
    matrix[:-1, :n] = rows.matrix[:-1] * (used / rows.matrix[0] if batch.likelihood else used)
    place = (np.cumsum(used) - 1).clip(0)  # a row that is not used is a copy of one that is
    matrix[-1, :n] = own[1, place] * used
    if likelihood := jax.tree.map(lambda a: a[place], batch.likelihood):
        likelihood = replace(likelihood, weights=likelihood.weights * used)

    codebook = read.encoding.codebook
    encoding = replace(
        read.encoding,
        formula=source.formula,
        codebook=replace(codebook, labels=codebook.labels | frame.codebook.labels),
        shifts=np.append(read.encoding.shifts[:-1], shifts[1]),
        family=bare.family,
        categories=bare.categories,
    )
    training = replace(rows, matrix=matrix[:, :n], likelihood=likelihood)
    counts = RowCounts.of(frame, weight)
    return ModelMatrix(read.outline, groups, encoding, matrix, counts, training)


def _of_rows(groups: GroupIndex, used: Bool[np.ndarray, " rows"]) -> GroupIndex | None:
    """The index without the nested groups that these rows lack, unless too few are left."""
    filled = groups.filled(used)
    if all(level.all() for level in filled):
        return groups
    nested, crossed = filled[: groups.depth], filled[groups.depth :]
    enough = all(level.sum() > 1 for level in nested) and all(level.all() for level in crossed)
    return groups.without_empty(filled) if enough else None
