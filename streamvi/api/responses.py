"""The table of many responses, the design that they share, and the fit of any one of them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from streamvi.api.solving import Options, solve
from streamvi.data.design import Design, standardise
from streamvi.data.encoding import Training
from streamvi.data.formula import read_formula
from streamvi.data.reading import RowSource
from streamvi.data.reuse import with_response
from streamvi.data.sources import Data, Weights, read_weighted, with_formula
from streamvi.data.syntax import column_node
from streamvi.errors import FitWarning, InputError
from streamvi.inference.priors import Prior, without_own
from streamvi.results import convergence, summary

_STAND_IN = "(response)"


class Answer(NamedTuple):
    parameters: Sequence[str]
    table: np.ndarray
    status: str
    message: str
    exact: bool = False
    """Whether the fit chose exact intervals."""


def marked(messages: Sequence[str]) -> tuple[str, str]:
    """The status and the message of a fit that has these warnings."""
    return "warning" if messages else "ok", " ".join(messages)


class Responses:
    """The design is read with a made-up Gaussian response, so no real one can spoil it."""

    def __init__(
        self,
        text: str,
        sigma: str | None,
        data: Data,
        names: list[str],
        weights: Weights,
        prior: Prior | None,
        options: Options,
        at: np.ndarray,
    ):
        self.prior, self.options, self.at = prior, options, at
        formula, data = with_formula(f"`{_STAND_IN}` {text}", data, sigma)
        if formula.header:  # a dot does not stand for the responses
            others = set(formula.header).difference(names)
            formula = read_formula(formula.text, sorted(others, key=formula.header.index), sigma)
        self._formula, shared = formula, [a for a in formula.needs.columns if a != _STAND_IN]
        for name in sorted(set(names).intersection(shared)):
            raise InputError(f"{name!r} is a response, so it cannot be in the formula too.")
        table, self._weights = read_weighted(data, [*shared, *names], weights)
        # Its mean is far from zero, so the design shows which columns take a response's mean.
        made_up = pd.Series(
            np.random.default_rng(list(_STAND_IN.encode())).normal(10, 1, len(table))
        )
        self.table = replace(table, columns=table.columns | {_STAND_IN: made_up})
        self.matrix = self._source(_STAND_IN, "gaussian").read()
        self._source(_STAND_IN, options.family)  # it refuses a formula that the family cannot have
        self.design = standardise(
            self.matrix, without_own(prior) if isinstance(prior, Prior) else prior
        )
        own = replace(self.design.encoding, family=options.family)
        self.parameters = list(summary.headings(replace(self.design, encoding=own)))

    def _source(self, name: str, family: str) -> RowSource:
        formula = replace(self._formula, response=column_node(name))
        wanted = [*formula.needs.columns, *filter(None, [self._weights])]
        table = replace(self.table, columns={name: self.table.columns[name] for name in wanted})
        return RowSource(formula, table, self._weights, family)

    def values(self, name: str) -> np.ndarray:
        """A numeric response in the design's rows, less any offset."""
        rows, column = cast(Training, self.matrix.training), self.table.columns[name]
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
        values = values if rows.kept is None else values[rows.kept]
        return values if rows.offset is None else values - rows.offset

    def _design(self, name: str) -> Design:
        """That of one response. It is read afresh only if its missing rows change the columns."""
        source = self._source(name, self.options.family)
        if read := with_response(self.matrix, source):
            design = standardise(read, self.prior)
            # A level of a factor that has lost its rows shows as a column that is dropped.
            if read.counts.n_rows == self.matrix.counts.n_rows or not design.warnings:
                return design
        return standardise(source.read(), self.prior)

    def alone(self, name: str) -> Answer:
        """What `streamvi.fit` gives for one response."""
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                record = solve(self._design(name), self.options)
        except InputError as error:
            return Answer(
                self.parameters, np.full((len(self.parameters), 5), np.nan), "failed", str(error)
            )
        table = summary.table(record, self.at)
        exact = convergence.intervals(record) == "exact"
        return Answer(list(table.index), table.to_numpy(), *marked(record.warnings), exact)
