"""The algebra of a formula's terms (Wilkinson and Rogers, 1973), their coding, and smooth terms.

Formulaic does the first two, and the tests compare with it. Importing it takes longer than a fit.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence

from streamvi.data.splines import LEAST_K, MOST_K
from streamvi.data.syntax import Node
from streamvi.errors import InputError
from streamvi.frozen import Frozen

Term = tuple[str, ...]
"""A product of variables, by their spelling. The empty product is the intercept."""

Coding = tuple[tuple[str, bool], ...]
"""The variables of a product, each with whether it omits its first level."""
POPULATION_K, GROUP_K = 20, 10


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


class Smooth(Frozen):
    x: Node
    k: int
    by: Node | None

    @classmethod
    def read(cls, call: Node, k: int, error: Callable[[str, Node], InputError]) -> "Smooth":
        """`k` is the default."""
        given = dict(zip(call.keywords, call.parts, strict=True))
        if (
            None not in given
            or call.keywords[0]
            or len(given) < len(call.parts)
            or set(given) - {None, "k", "by", "bs"}
        ):
            raise error(
                "A smooth has one variable: write s(x), s(x, k = 10) or s(x, by = f).", call
            )
        if "bs" in given and given["bs"].value not in ("tp", "cr", "ps", "bs"):
            raise error(
                "Every smooth is a cubic spline, which stands in for tp, cr, ps and bs alone.",
                given["bs"],
            )
        if size := given.get("k"):
            if size.kind != "constant" or size.value not in range(LEAST_K, MOST_K + 1):
                raise error(f"k must be a whole number from {LEAST_K} to {MOST_K}.", size)
            k = int(size.value)
        return cls(_variable(given[None]), k, _variable(given["by"]) if "by" in given else None)

    @property
    def name(self) -> str:
        return f"s({self.x})"

    @property
    def basis(self) -> Node:
        """The variable that holds its penalised columns."""
        k = Node("constant", float(self.k), self.x.at)
        return Node("call", "s", self.x.at, (self.x, k), (None, "k"))

    @property
    def linear(self) -> list[Node]:
        """The terms that it leaves unpenalised."""
        if self.by is None:
            return [self.x]
        return [self.by, Node("chain", (":",), self.x.at, (self.by, self.x))]


def _variable(node: Node) -> Node:
    return node if node.kind in ("name", "call") else Node("call", "I", node.at, (node,), (None,))
