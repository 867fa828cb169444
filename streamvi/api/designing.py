"""From a formula and a table to the design, which `fit` solves and `design` lays out as arrays."""

from typing import NamedTuple

from streamvi.api.solving import Options
from streamvi.data.columns import Outline
from streamvi.data.design import Design, standardise
from streamvi.data.reading import Batch, RowSource
from streamvi.data.sources import Data, Weights, with_formula
from streamvi.data.streams.batches import should_stream
from streamvi.errors import InputError
from streamvi.inference.priors import Prior
from streamvi.likelihoods import families
from streamvi.runtime import processes


class Designed(NamedTuple):
    design: Design
    outline: Outline
    shared: bool
    """Whether other processes hold other groups."""
    values: Batch | None
    """If they were asked for, the formula's values in the data's units."""


def designed(
    text: str,
    data: Data,
    sigma: str | None,
    weights: Weights,
    options: Options,
    prior: Prior | None = None,
    stream: bool | None = False,
    with_values: bool = False,
) -> Designed:
    """Read the rows and standardise them. Only a source that does not `stream` has its values."""
    source = _row_source(text, data, sigma, weights, stream, options)
    read, values = source.read_with_values() if with_values else (source.read(), None)
    with processes.sharing(read.shared):
        return Designed(standardise(read, prior), read.outline, read.shared, values)


def _row_source(
    text: str,
    data: Data,
    sigma: str | None,
    weights: Weights,
    stream: bool | None,
    options: Options,
) -> RowSource:
    formula, data = with_formula(text, data, sigma)
    if stream not in (None, True, False):
        raise InputError(f"stream must be True, False or None, not {stream!r}.")
    if stream is None:
        # Unasked, other models keep their rows, since programs count on their fitted values.
        curved = any(term.smooth for term in formula.random)
        plain = families.named(options.family).conjugate and not (curved or formula.structured)
        stream = options.across_processes or (plain and should_stream(data, weights))
    if stream:
        from streamvi.data.streams.source import Stream

        given = formula, data, weights, options.family, options.device
        divisible = options.method == "mfvb"
        return Stream(*given, together=options.across_processes, divisible=divisible)
    if options.across_processes:
        raise InputError("A fit across processes always streams. Leave out stream=False.")
    return RowSource(formula, data, weights, options.family, options.device)
