"""The algebra of a formula's terms (Wilkinson and Rogers, 1973), and the coding of their factors.

Formulaic does both, and the tests compare with it. Importing it takes longer than most fits.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence

Term = tuple[str, ...]
"""A product of variables, by their spelling. The empty product is the intercept."""

Coding = tuple[tuple[str, bool], ...]
"""The variables of a product, each with whether it omits its first level."""


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The first spelling of each term, since a:b and b:a are the same."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _product(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(itertools.chain(*terms)))


def _without(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    unwanted = set(map(frozenset, right))
    return [term for term in left if frozenset(term) not in unwanted]


def _interact(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    return _distinct(map(_product, itertools.product(left, right)))


OPERATORS: dict[str, Callable[[Sequence[Term], Sequence[Term]], list[Term]]] = {
    "+": lambda left, right: _distinct([*left, *right]),
    "-": _without,
    ":": _interact,
    "*": lambda left, right: _distinct([*left, *right, *_interact(left, right)]),
    "/": lambda left, right: _distinct([*left, *_interact([_product(left)], right)]),
}


def codings(terms: Sequence[Term], factors: Collection[str]) -> list[Coding]:
    """Code the factors of each term so that, with the terms before it, the columns have full rank.

    A factor's indicators span its contrasts and a constant. So a term spans one product for each
    subset of its factors, taken as contrasts. It is given those that no earlier term has spanned.
    """
    coded: list[Coding] = []
    spanned: set[frozenset[tuple[str, bool]]] = set()
    for term in terms:
        choices = ([[(v, True)], []] if v in factors else [[(v, False)]] for v in term)
        products = (tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices))
        new = [product for product in products if frozenset(product) not in spanned]
        spanned.update(map(frozenset, new))
        coded += _merged(new)
    return coded


def _merged(products: Iterable[Coding]) -> list[Coding]:
    """Where a product appears both with a factor's contrasts and without, use all its levels."""
    merged: list[Coding] = []
    for product in sorted(products, key=len):
        for other in merged:
            extra = set(product) - set(other)
            if len(product) == len(other) + 1 and [omits for _, omits in extra] == [True]:
                whole = tuple((v, omits and (v, omits) not in extra) for v, omits in product)
                merged = _merged([*(kept for kept in merged if kept != other), whole])
                break
        else:
            merged.append(product)
    return merged
