"""What an lme4 formula means: its response, offsets, fixed terms and random terms."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from streamvi.data import names, syntax
from streamvi.data.functions import catalogue
from streamvi.data.functions.catalogue import FUNCTIONS
from streamvi.data.needs import Needs
from streamvi.data.syntax import Node, column_names
from streamvi.data.terms import GROUP_K, OPERATORS, POPULATION_K, Smooth, Term
from streamvi.errors import InputError, suggestion
from streamvi.frozen import Frozen

MAX_TERMS = 2_000
MAX_INTERACTION = 8
MAX_LEVELS = 16

_SAME_GROUPS = "factor as.factor C ordered droplevels as.character gr".split()

Summands = list[tuple[str, Node]]


class RandomTerm(Frozen):
    """Correlated effects for each combination of the `grouping` columns."""

    terms: tuple[Term, ...]
    grouping: tuple[str, ...]
    """Empty for a smooth of the population."""
    smooth: Smooth | None = None
    """If given, the effects are its penalised ones, which are independent with one variance."""
    diagonal: bool = False
    """Whether the effects are independent, each with a variance of its own."""


class Autoregression(Frozen):
    """The residuals of each combination of the `grouping` columns are a series in `time`."""

    time: Node
    grouping: tuple[str, ...]


class Formula(Frozen):
    text: str
    response: Node
    offsets: tuple[Node, ...]
    fixed: tuple[Term, ...]
    random: tuple[RandomTerm, ...]
    variables: dict[str, Node]
    """The expression of every variable in a term."""
    header: tuple[str, ...] | None = None
    """The table's columns, if the formula's meaning depended on them."""
    ar: Autoregression | None = None
    sigma: tuple[Term, ...] = ()
    """The terms of log σ, if it has more than an intercept."""
    sigma_text: str | None = None

    @property
    def structured(self) -> bool:
        """Whether the residuals are correlated, or have a formula for their variance."""
        return bool(self.ar or self.sigma)

    @functools.cached_property
    def needs(self) -> Needs:
        """What the whole model asks of a table."""
        used = (self.variables[v] for v in self.used_variables)
        response = self.response.parts if is_pair(self.response) else [self.response]
        groupings = tuple(name for term in self.random for name in term.grouping)
        times, series = ((self.ar.time,), self.ar.grouping) if self.ar else ((), ())
        return Needs((*response, *self.offsets, *used, *times), groupings + series)

    @property
    def used_variables(self) -> list[str]:
        terms = (*self.fixed, *(term for r in self.random for term in r.terms), *self.sigma)
        return list(dict.fromkeys(variable for term in terms for variable in term))


def is_pair(response: Node) -> bool:
    """Whether it is cbind(successes, failures)."""
    return response.calls("cbind") and len(response.parts) == 2


def read_formula(
    text: str, header: Sequence[str] | None = None, sigma: str | None = None
) -> Formula:
    """With the table's `header`, a dot stands for its other columns, and pi and so on for R's
    constants unless it has columns of those names. `sigma` is a formula for log σ."""
    formula = _Reader(text).formula(names.resolved(syntax.parse(text), header))
    if sigma is not None:
        terms = (reader := _Reader(with_left_side(sigma))).sigma(header)
        variables = reader.variables | formula.variables
        formula = replace(formula, variables=variables, sigma=terms, sigma_text=sigma)
    return formula if header is None else replace(formula, header=tuple(header))


def with_left_side(sigma: str) -> str:
    """A formula for log σ as brms writes it, which is "sigma ~ sex" for "~ sex"."""
    left, tilde, right = sigma.partition("~")
    if not tilde or left.strip() not in ("", "sigma"):
        raise InputError(f"sigma must be a number, or a formula such as '~ sex', not {sigma!r}.")
    return f"sigma ~{right}"


class _Reader:
    def __init__(self, text: str):
        self.text = text
        self.variables: dict[str, Node] = {}

    def error(self, message: str, node: Node) -> InputError:
        return syntax.located(message, self.text, node.at)

    def formula(self, tree: Node) -> Formula:
        if not tree.joins("~") or len(tree.parts) != 2:
            raise self.error("A formula has one ~, as in y ~ x + (1 | group).", tree)
        response, right = _with_trials(tree.parts[0]), tree.parts[1]
        for part in response.parts if is_pair(response) else [response]:
            self.allow(part)
        ordinary, offsets, random, ar = [], [], [], None
        for sign, part in _summands(right):
            wraps = part.kind == "brackets" or part.calls("us", "diag") and len(part.parts) == 1
            is_bar, is_offset = wraps and part.parts[0].joins("|", "||"), part.calls("offset")
            if sign == "-" and (is_bar or is_offset):
                raise self.error("A random term or an offset can only be added.", part)
            if part.calls("ar") and sign == "+" and not ar:
                ar = self.autoregression(part)
            elif is_bar:
                random += self.random_terms(part.parts[0], part.calls("diag"))
            elif is_offset and len(part.parts) == 1:
                offsets.append(self.allow(part.parts[0]))
            else:
                ordinary.append((sign, part))
        ordinary, smooths = self.smooths(ordinary, POPULATION_K)
        fixed, random = self.terms(ordinary, right), random + smooths
        if not (fixed or random):
            raise self.error("The formula has no terms.", right)
        parts = response, tuple(offsets), fixed, tuple(random), self.variables
        return Formula(self.text, *parts, ar=ar)

    def autoregression(self, call: Node) -> Autoregression:
        """brms's names for the arguments work too."""
        order = iter(key for key in ("time", "gr", "p") if key not in call.keywords)
        pairs = zip(call.keywords, call.parts, strict=True)
        given = {key or next(order, ""): part for key, part in pairs}
        if "p" in given and given["p"].value != 1:
            raise self.error("An autoregression can only have the order 1.", given["p"])
        if "time" not in given or set(given) - {"time", "gr", "p"} or len(given) < len(call.parts):
            raise self.error("Write ar(time, group), or for a single series ar(time).", call)
        grouping = self.groupings(given["gr"])[-1] if "gr" in given else ()
        return Autoregression(self.allow(given["time"]), grouping)

    def sigma(self, header: Sequence[str] | None) -> tuple[Term, ...]:
        right = names.resolved(syntax.parse(self.text), header).parts[-1]
        for node in (a for a in right.walk() if a.joins("|", "||") or a.calls("s", "offset", "ar")):
            raise self.error("The formula for sigma can have only fixed effects.", node)
        if () not in (terms := self.terms(list(_summands(right)), right)):
            raise self.error("The formula for sigma needs its intercept.", right)
        return terms if len(terms) > 1 else ()

    def random_terms(self, bar: Node, diagonal: bool) -> list[RandomTerm]:
        if len(bar.parts) != 2:
            raise self.error("A random term has one bar, as in (1 + x | group).", bar.parts[2])
        ordinary, smooths = self.smooths(list(_summands(bar.parts[0])), GROUP_K)
        if not (terms := self.terms(ordinary, bar)):
            raise self.error("This random term has no effects.", bar)
        blocks = [terms] if bar.joins("|") else [(term,) for term in terms]
        every = [*(RandomTerm(block, (), None, diagonal) for block in blocks), *smooths]
        return [replace(a, grouping=g) for g in self.groupings(bar.parts[1]) for a in every]

    def smooths(self, summands: Summands, k: int) -> tuple[Summands, list[RandomTerm]]:
        """Put its linear part in the place of each smooth, and return the penalised parts."""
        ordinary: Summands = []
        penalised: dict[tuple[str, str], RandomTerm] = {}
        for sign, part in summands:
            if sign == "-" or not part.calls("s"):
                ordinary.append((sign, part))
                continue
            smooth = Smooth.read(part, k, self.error)
            if (key := (smooth.name, str(smooth.by))) in penalised:
                raise self.error(f"{smooth.name} is there twice.", part)
            ordinary += [(sign, node) for node in smooth.linear]
            self.variables.setdefault(str(smooth.basis), smooth.basis)
            if smooth.x.kind == "name":  # its line is in days, if it is a date
                self.variables[str(smooth.x)] = Node("prefix", "+", part.at, (smooth.x,))
            term = tuple(map(str, filter(None, (smooth.basis, smooth.by))))
            penalised[key] = RandomTerm((term,), (), smooth)
        return ordinary, list(penalised.values())

    def groupings(self, node: Node) -> list[tuple[str, ...]]:
        """Expand a/b/c to a, a:b and a:b:c."""
        if node.kind == "name":
            return [(node.value,)]
        if node.kind == "brackets" or node.calls(*_SAME_GROUPS) and len(node.parts) == 1:
            return self.groupings(node.parts[0])
        if node.calls("interaction", "paste", "paste0") and not all(node.keywords):
            pairs = zip(node.keywords, node.parts, strict=True)
            parts = tuple(part for key, part in pairs if not key and part.kind != "constant")
            node = Node("chain", (":",) * (len(parts) - 1), node.at, parts) if parts else node
        if not (node.joins("/") or node.joins(":")):
            raise self.error("A grouping is a column, or columns joined by / or :.", node)
        found = self.groupings(node.parts[0])
        for part in node.parts[1:]:
            outer = found[-1:] if node.joins("/") else found
            joined = [tuple(dict.fromkeys(a + b)) for a in outer for b in self.groupings(part)]
            found = found + joined if node.joins("/") else joined
            if len(found) > MAX_LEVELS:
                raise self.error(f"This has more than the limit of {MAX_LEVELS} levels.", node)
        return found

    def terms(self, summands: Summands, whole: Node) -> tuple[Term, ...]:
        """Expand a sum of ordinary terms. It has an intercept unless it says otherwise."""
        intercept = True
        terms: list[Term] = []
        for sign, part in summands:
            if part.kind == "constant" and part.value in (0, 1):
                intercept = (sign == "+") == (part.value == 1)
            else:
                terms = self.combine(terms, sign, self.expand(part), whole)
        if max(map(len, terms), default=0) > MAX_INTERACTION:
            raise self.error(f"An interaction may have at most {MAX_INTERACTION} variables.", whole)
        return ((),) * intercept + tuple(sorted(terms, key=len))

    def combine(self, left: list[Term], operator: str, right: list[Term], at: Node) -> list[Term]:
        # Most of the products in a power are repeats, so there may be many more than the limit.
        too_slow = operator in "*:" and len(left) * len(right) > 2 * MAX_INTERACTION * MAX_TERMS
        if too_slow or len(terms := OPERATORS[operator](left, right)) > MAX_TERMS:
            raise self.error(f"This expands to more than the limit of {MAX_TERMS:,} terms.", at)
        return terms

    def expand(self, node: Node) -> list[Term]:
        """The terms that one part of a sum stands for."""
        if node.kind in ("name", "call"):
            self.variables.setdefault(str(node), self.allow(node))
            return [(str(node),)]
        if node.kind == "brackets":
            return self.expand(node.parts[0])
        if node.joins("|", "||"):
            message = "A random term needs brackets of its own, and is added: y ~ x + (1 | group)."
            raise self.error(message, node)
        if node.joins("^"):
            return self.power(node)
        if not node.joins("+", "-", "*", "/", ":", "%in%"):
            raise self.error(f"{node} is not a term. Put arithmetic in I().", node)
        terms = self.expand(node.parts[0])
        for operator, part in zip(node.value, node.parts[1:], strict=True):
            right = self.expand(part)
            if operator == "%in%":
                # In R this is the interaction with all the variables on its right.
                operator, right = ":", [tuple(map(str, _variables(part)))]
            terms = self.combine(terms, operator, right, node)
        return terms

    def power(self, node: Node) -> list[Term]:
        base, exponent = node.parts
        terms = once = self.expand(base)
        if exponent.kind != "constant" or exponent.value not in range(1, MAX_INTERACTION + 1):
            raise self.error(f"A power of terms must be from 1 to {MAX_INTERACTION}.", exponent)
        if len(list(_variables(base))) == 1 and exponent.value > 1:
            raise self.error(f"In a formula, {node} is only {base}. Write I({node}).", node)
        for _ in range(int(exponent.value) - 1):
            terms = self.combine(terms, "*", once, node)
        return terms

    def allow(self, expression: Node) -> Node:
        """Refuse anything but columns, constants, arithmetic, comparisons and listed functions."""
        for node in expression.walk():
            if node.calls("offset"):
                raise self.error("offset() takes one value, and is added as a fixed term.", node)
            if node.calls("ar", "ar1", "ou", "corAR1", "corCAR1"):
                raise self.error("For AR(1) residuals, add one term ar(time, group).", node)
            if node.calls("cbind"):
                raise self.error("cbind(successes, failures) can only be the response.", node)
            if node.calls("s"):
                message = (
                    "A smooth can only be added. For a curve in each level, write s(x, by = f)."
                )
                raise self.error(message, node)
            if node.kind == "call":
                self.check_call(node)
            if node.kind == "chain" and {"~", "||"} & set(node.value):
                raise self.error("This operator cannot be used in a calculation.", node)
            if node.kind == "name" and node.value == ".":
                raise self.error(
                    "The dot stands for columns only among the terms. Name the column.", node
                )
        if not column_names(expression):
            raise self.error(f"{expression} uses no column.", expression)
        return expression

    def check_call(self, call: Node) -> None:
        if call.value not in FUNCTIONS:
            hint = suggestion(call.value.removeprefix("np."), FUNCTIONS, likeness=0.8)
            hint = (
                hint or " Make a column of its values, or see docs/formulas.md for those that are."
            )
            if any(part.joins("|", "||") for part in call.parts):
                hint = " A random term is unstructured, or else diag()."
            raise self.error(f"The function {call.value!r} is not allowed.{hint}", call)
        try:
            catalogue.bound(call)
        except InputError as error:
            raise self.error(str(error), call) from None


def _with_trials(response: Node) -> Node:
    """Turn brms's y | trials(n) into cbind(y, n - y)."""
    *successes, trials = response.parts or [response]
    if not (
        response.joins("|")
        and len(successes) == 1
        and trials.calls("trials")
        and len(trials.parts) == 1
    ):
        return response
    yes = (
        successes[0]
        if successes[0].kind == "name"
        else Node("brackets", None, response.at, (*successes,))
    )
    failures = Node("chain", ("-",), trials.at, (*trials.parts, yes))
    return Node("call", "cbind", response.at, (yes, failures), (None, None))


def _variables(node: Node) -> Iterator[Node]:
    if node.kind in ("name", "call"):
        yield node
    else:
        for part in node.parts:
            yield from _variables(part)


def _summands(node: Node, sign: str = "+") -> Iterator[tuple[str, Node]]:
    """The signed parts of a sum. Brackets are opened where that changes nothing."""
    if node.kind == "prefix" and node.value in "+-":
        yield from _summands(node.parts[0], "+" if node.value == sign else "-")
    elif node.joins("+", "-") and sign == "+":
        for operator, part in zip(("+", *node.value), node.parts, strict=True):
            yield from _summands(part, operator)
    elif node.kind == "brackets" and sign == "+" and _opens(node.parts[0]):
        yield from _summands(node.parts[0])
    else:
        yield sign, node


def _opens(inner: Node) -> bool:
    if inner.joins("+", "-"):
        signed = zip(inner.value, inner.parts[1:], strict=True)
        return all(sign == "+" or part.kind == "constant" for sign, part in signed)
    return not inner.joins("|", "||")
