"""Read the response of a family that is not Gaussian: counts, shares, or ordered categories."""

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.formula import is_pair
from streamvi.data.frame import ModelFrame
from streamvi.data.functions import catalogue
from streamvi.data.syntax import Node
from streamvi.errors import InputError
from streamvi.likelihoods import families
from streamvi.likelihoods.family import Family
from streamvi.runtime import Array


def with_categories(
    node: Node, frame: ModelFrame, family: type[Family]
) -> tuple[type[Family], pd.Index | None]:
    """An ordinal family whose categories are those of the response, and their labels."""
    if family.categories is None:
        return family, None
    if not values.is_labels(value := frame.value(node)) and family.categories:
        return family, pd.Index(family.categories)
    labels = values.native(frame.levels(node).categories)
    numeric = labels.dtype.kind in "biuf" and labels.is_monotonic_increasing
    if values.is_labels(value) and not (numeric or _has_order(node, frame)):
        shown = ", ".join(repr(values.level_name(label)) for label in labels[:6])
        raise InputError(
            f"The ordinal response {node} is text with no stated order. Make it an ordered "
            f"categorical, or list its levels from the lowest, as in ordered({node}, levels = "
            f"c({shown}{', ..' * (len(labels) > 6)}))."
        )
    scores = labels.to_numpy(float) if numeric else 1.0 + np.arange(len(labels))
    return families.named(family.text, categories=tuple(scores.tolist())), labels


def _has_order(node: Node, frame: ModelFrame) -> bool:
    if node.kind == "name":
        return bool(getattr(frame.column(node.value).dtype, "ordered", False))
    listed = node.kind == "call" and (node.calls("cut") or catalogue.argument(node, "levels"))
    return bool(listed or node.parts and _has_order(node.parts[0], frame))


def read_outcomes(node: Node, frame: ModelFrame, family: type[Family]) -> tuple[Family, np.ndarray]:
    """The responses, and the weights that multiply their log likelihoods."""

    def counts(part: Node, binary: bool = False) -> np.ndarray:
        found = frame.numbers(part, "The response")
        family.check(found, f"The response {part}", frame.where, binary)
        return found.round() if family.whole and not family.categories else found

    ones = np.ones(len(frame))
    weights = ones if frame.weight is None else frame.weight
    if family.categories and values.is_labels(frame.value(node)):
        return family(np.take(family.categories, frame.levels(node).codes), ones), weights
    if not family.has_trials:
        return family(counts(node), ones), weights
    if is_pair(node):
        yes, no = map(counts, node.parts)
        return family(yes, yes + no), weights
    if values.is_labels(frame.value(node)):
        return family(_second_level(node, frame), ones), weights
    shares = frame.numbers(node, "The response")
    if frame.weight is None or not ((shares > 0) & (shares < 1)).any():
        return family(counts(node, binary=True), ones), weights
    # As in lme4, the weights of proportions are their numbers of trials.
    family.check(weights, "The weight of a proportion", frame.where)
    if (outside := (shares < 0) | (shares > 1)).any():
        raise InputError(
            f"The proportion {node} is not from 0 to 1 in {frame.where(outside.argmax())}."
        )
    yes = shares * weights
    near = np.abs(yes - yes.round()) < 1e-3
    if not near.all() and (rounded := _could_be_rounded(shares, yes.round() / weights)).all():
        near = rounded
        frame.notes.append(f"The proportions {node} are rounded, so the nearest counts were used.")
    yes = np.where(near, yes.round(), yes)
    family.check(yes, f"The proportion {node} times its weight", frame.where)
    return family(yes, weights.round()), ones


def _could_be_rounded(shares: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Which exact proportions round to those given, which have two decimals or more."""
    digits = next((k for k in range(2, 8) if np.allclose(shares, shares.round(k), 0, 1e-7)), 8)
    return np.abs(exact - shares) <= 0.5 * 10.0**-digits + 1e-7


def read_response(node: Node, frame: ModelFrame, family: type[Family]) -> Array:
    """The response of each row, where proportions come without their weights."""
    if is_pair(node) or values.is_labels(frame.value(node)):
        return read_outcomes(node, frame, family)[0].response
    return frame.numbers(node, "The response")


def _second_level(node: Node, frame: ModelFrame) -> np.ndarray:
    if len(levels := (factor := frame.levels(node)).categories) != 2:
        shown = ", ".join(map(repr, map(values.level_name, levels[:6])))
        raise InputError(
            f"The response {node} must have two levels, but has {len(levels):,}: {shown}"
            f"{', ..' * (len(levels) > 6)}."
        )
    no, yes = map(values.level_name, levels)
    frame.notes.append(f"The model is of the probability that {node} is {yes!r}, and not {no!r}.")
    return factor.codes.astype(float)
