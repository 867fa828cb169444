"""A formula's response, as the counts and trials of a family that is not Gaussian."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference.families import Family
from streamvi.tables import values
from streamvi.tables.cases import Cases
from streamvi.tables.formula import is_pair
from streamvi.tables.syntax import Node


@dataclass(frozen=True)
class Outcomes:
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    """Multipliers of the log likelihood."""
    notes: tuple[str, ...] = ()

    @property
    def response(self) -> np.ndarray:
        """The count for one trial."""
        return self.y / self.trials.clip(1)


def read_outcomes(node: Node, cases: Cases, family: type[Family]) -> Outcomes:
    def counts(part: Node, binary: bool = False) -> np.ndarray:
        found = cases.numbers(part, "The response")
        family.check(found, f"The response {part}", cases.where, binary)
        return found.round()

    ones = np.ones(len(cases))
    weights = ones if cases.weight is None else cases.weight
    if not family.has_trials:
        return Outcomes(counts(node), ones, weights)
    if is_pair(node):
        yes, no = map(counts, node.parts)
        if not (yes + no).any():
            raise InputError(f"The response {node} has no trials in any row.")
        return Outcomes(yes, yes + no, weights)
    if isinstance(value := cases.evaluate(node), pd.Categorical):
        return Outcomes(_second_level(node, value), ones, weights, _meaning(node, value))
    shares = cases.numbers(node, "The response")
    if cases.weight is None or not ((shares > 0) & (shares < 1)).any():
        return Outcomes(counts(node, binary=True), ones, weights)
    # As in lme4, the weights of proportions are their numbers of trials.
    family.check(weights, "The weight of a proportion", cases.where)
    if (outside := (shares < 0) | (shares > 1)).any():
        raise InputError(
            f"The proportion {node} is not from 0 to 1 in {cases.where(outside.argmax())}."
        )
    yes = shares * weights
    yes = np.where(np.abs(yes - yes.round()) < 1e-3, yes.round(), yes)
    family.check(yes, f"The proportion {node} times its weight", cases.where)
    return Outcomes(yes, weights.round(), ones)


def read_response(node: Node, cases: Cases, family: type[Family]) -> np.ndarray:
    """`Outcomes.response`, where proportions come without their weights."""
    if is_pair(node) or isinstance(cases.evaluate(node), pd.Categorical):
        return read_outcomes(node, cases, family).response
    return cases.numbers(node, "The response")


def _second_level(node: Node, factor: pd.Categorical) -> np.ndarray:
    if len(levels := factor.categories) != 2:
        shown = ", ".join(map(repr, map(values.level_name, levels[:6])))
        raise InputError(
            f"The response {node} must have two levels, but has {len(levels):,}: {shown}"
            f"{', ..' * (len(levels) > 6)}."
        )
    return factor.codes.astype(float)


def _meaning(node: Node, factor: pd.Categorical) -> tuple[str, ...]:
    no, yes = map(values.level_name, factor.categories)
    return (f"The model is of the probability that {node} is {yes!r}, and not {no!r}.",)
