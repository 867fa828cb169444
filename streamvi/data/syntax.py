"""R's formula syntax, parsed to a tree. Nothing in a formula is ever run as Python."""

import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from streamvi.errors import InputError
from streamvi.frozen import Frozen

MAX_LENGTH = 50_000
MAX_NESTING = 40

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
      | (?P<quoted>`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|%/%|%%|\|\||\*\*|[<>=!]=|[-+*/:^~|&!<>=(),])
      | (?P<column>\[\s*,\s*[0-9]{1,3}\s*\])
      | (?P<package>(?:stats|base|splines|lme4|MASS|mgcv|brms|glmmTMB)::)
      | (?P<name>(?:[\w.]|[^\x00-\x7f\s])+)
      | (?P<other>\S)""",
    re.VERBOSE,
)
_RANKS = ["~", "| ||", "&", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "^"]
_RANK = {operator: rank for rank, line in enumerate(_RANKS) for operator in line.split()}
_PREFIX_RANK = {"!": _RANK["=="], "-": _RANK["^"], "+": _RANK["^"]}
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


class Node(Frozen):
    """A piece of a formula, which starts at character `at`.

    `value` is a column's name, a constant, a function's name, a prefix operator, or the operators
    between the `parts` of a chain such as a + b - c. `keywords` names a call's arguments.
    """

    kind: Literal["name", "constant", "call", "prefix", "chain", "brackets"]
    value: Any
    at: int
    parts: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()
    spelling: str = ""
    """The name by which it was written, if it is a constant such as pi."""

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def joins(self, *operators: str) -> bool:
        """Whether this is a chain of these operators only."""
        return self.kind == "chain" and set(self.value) <= set(operators)

    def calls(self, *functions: str) -> bool:
        """Whether this is a call of one of these functions."""
        return self.kind == "call" and self.value in functions

    def __str__(self) -> str:
        """The standard spelling, which names the model's columns."""
        if self.spelling:
            return self.spelling
        parts = [str(part) for part in self.parts]
        match self.kind:
            case "name":
                plain = re.fullmatch(r"[^\W\d][\w.]*", self.value)
                return self.value if plain else f"`{self.value}`"
            case "constant" if isinstance(self.value, bool):
                return str(self.value).upper()
            case "constant":
                return repr(self.value).removesuffix(".0")
            case "call" if self.value == "[":
                return f"{parts[0]}[, {parts[1]}]"
            case "call":
                named = zip(self.keywords, parts, strict=True)
                return f"{self.value}({', '.join(f'{k} = {a}' if k else a for k, a in named)})"
            case "prefix":
                return self.value + parts[0]
            case "brackets":
                return f"({parts[0]})"
        operators = (op if op in "^/:" else f" {op} " for op in self.value)
        return parts[0] + "".join(op + part for op, part in zip(operators, parts[1:], strict=True))


def column_node(name: str) -> Node:
    return Node("name", name, 0)


def column_names(*expressions: Node) -> list[str]:
    names = (n.value for expression in expressions for n in expression.walk() if n.kind == "name")
    return list(dict.fromkeys(names))


def located(message: str, formula: str, at: int) -> InputError:
    """An error that points at a place in the formula."""
    start = max(at - 60, 0)
    line = re.sub(r"\s", " ", formula[start : at + 40])
    return InputError(f"{message}\n  {line}\n  {' ' * (at - start)}^")


def parse(formula: str) -> Node:
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, not {type(formula).__name__}. It comes first.")
    if len(formula) > MAX_LENGTH:
        raise InputError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    parser = _Parser(formula)
    tree = parser.expression(0, 0)
    if parser.next.text == ")":
        raise parser.error("This closing bracket has no opening one.")
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


class _Parser:
    """Precedence climbing, with R's precedences."""

    def __init__(self, formula: str):
        self.formula = formula
        found = (m for m in _TOKEN.finditer(formula) if m.lastgroup != "package")
        tokens = [_Token(str(m.lastgroup), "^" if m[0] == "**" else m[0], m.start()) for m in found]
        self.tokens = [_Token("end", "", len(formula)), *reversed(tokens)]

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def error(self, message: str, token: _Token | None = None) -> InputError:
        return located(message, self.formula, (token or self.next).at)

    def unexpected(self) -> InputError:
        if self.next.kind == "end":
            return self.error("The formula ends too soon.")
        if self.next.text in "`'\"":
            return self.error("This quote is empty or never closed.")
        hint = " A column name with spaces needs `backticks`." * (self.next.kind == "name")
        return self.error(f"Unexpected {self.next.text!r} in the formula.{hint}")

    def expression(self, lowest: int, depth: int) -> Node:
        if depth > MAX_NESTING:
            raise self.error(f"The formula nests deeper than the limit of {MAX_NESTING}.")
        node = self.operand(depth)
        while (rank := _RANK.get(self.next.text, -1)) >= lowest:
            parts, operators = [node], []
            while _RANK.get(self.next.text) == rank:
                operators.append(self.tokens.pop().text)
                # Powers alone group from the right.
                parts.append(self.expression(rank + (operators[-1] != "^"), depth + 1))
            node = Node("chain", tuple(operators), node.at, tuple(parts))
            depth += 1
        return node

    def operand(self, depth: int) -> Node:
        token = self.next
        if token.kind in ("end", "other", "symbol", "column") and token.text not in (
            "(",
            *_PREFIX_RANK,
        ):
            raise self.unexpected()
        self.tokens.pop()
        if token.text in _PREFIX_RANK:
            inner = self.expression(_PREFIX_RANK[token.text], depth + 1)
            return Node("prefix", token.text, token.at, (inner,))
        if token.text == "(":
            inner = self.expression(0, depth + 1)
            self.close(token)
            return Node("brackets", None, token.at, (inner,))
        if token.kind == "number":
            return Node("constant", float(token.text.removesuffix("L")), token.at)
        if token.kind in ("text", "quoted"):
            return Node("constant" if token.kind == "text" else "name", token.text[1:-1], token.at)
        if self.next.text == "(":
            call = self.call(token, depth)
            if self.next.kind != "column":
                return call
            k = Node("constant", float(re.sub(r"\D", "", self.tokens.pop().text)), token.at)
            return Node("call", "[", token.at, (call, k), (None, None))
        if token.text in _CONSTANTS:
            return Node("constant", _CONSTANTS[token.text], token.at)
        return Node("name", token.text, token.at)

    def call(self, name: _Token, depth: int) -> Node:
        bracket = self.tokens.pop()
        parts: list[Node] = []
        keywords = []
        while (self.next.text == "," and self.tokens.pop()) if parts else self.next.text != ")":
            keyword = None
            if self.next.kind == "name" and self.tokens[-2].text == "=":
                keyword = self.tokens.pop().text
                self.tokens.pop()
            keywords.append(keyword)
            parts.append(self.expression(0, depth + 1))
        self.close(bracket)
        return Node("call", name.text, name.at, tuple(parts), tuple(keywords))

    def close(self, bracket: _Token) -> None:
        if self.next.kind == "end":
            raise self.error("This bracket is never closed.", bracket)
        if self.next.text != ")":
            raise self.unexpected()
        self.tokens.pop()
