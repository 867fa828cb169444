"""Every function and operator by its name in R, and how the arguments of a call reach it."""

import functools
import inspect
from collections.abc import Callable
from typing import Literal

import numpy as np

from streamvi.data.functions import arithmetic, contrasts, factors, regression_splines, transforms
from streamvi.data.functions.arithmetic import compare, elementwise, of_one
from streamvi.data.syntax import Node
from streamvi.data.values import Value
from streamvi.errors import InputError
from streamvi.frozen import Frozen

Role = Literal["values", "numbers", "labels", "text"]
"""How a column is read: as whatever it holds; the same, but never as text; as a factor with the
levels of the fit; or as it is spelt."""


class Function(Frozen):
    apply: Callable[..., Value]
    role: Role = "values"
    """That of its first argument, or of each if it takes any number."""
    tolerant: bool = False
    """Whether it can have a value in a row where an argument is missing."""
    makes_gaps: str = ""
    """An argument with which its value can be missing in a row where no argument is."""
    keeps_levels: bool = False
    """Whether, without that argument, it uses all the levels that it is given and adds none."""

    @functools.cached_property
    def parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.apply).parameters.values())


def _same(x: Value) -> Value:
    return x


_OF_ONE: dict[str, Callable[[np.ndarray], Value]] = {
    **{
        name: getattr(np, name)
        for name in "log2 log10 log1p exp expm1 sqrt abs sign floor trunc".split()
    },
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh".split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan sinh cosh tanh".split()},
    "ceiling": np.ceil,
    **dict.fromkeys(("qlogis", "logit"), lambda p: np.log(p / (1 - p))),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "as.logical": lambda x: compare(np.not_equal, x, 0),
}

FUNCTIONS = {
    **dict.fromkeys(("I", "as.vector", "drop"), Function(_same, keeps_levels=True)),
    **{name: Function(of_one(function)) for name, function in _OF_ONE.items()},
    "log": Function(arithmetic.log),
    "round": Function(arithmetic.rounded),
    "signif": Function(arithmetic.significant),
    "pmin": Function(arithmetic.extreme(np.minimum, np.fmin), tolerant=True),
    "pmax": Function(arithmetic.extreme(np.maximum, np.fmax), tolerant=True),
    "ifelse": Function(factors.choose, tolerant=True),
    "is.na": Function(factors.is_missing, tolerant=True),
    "c": Function(arithmetic.combine),
    "[": Function(arithmetic.column_of),
    "seq": Function(arithmetic.sequence),
    **dict.fromkeys(("as.numeric", "as.double"), Function(factors.as_numeric, "numbers")),
    "as.integer": Function(lambda x: elementwise(np.trunc, factors.as_numeric(x)), "numbers"),
    "as.character": Function(factors.as_text, "text"),
    "as.Date": Function(factors.as_date, "text"),
    "paste": Function(factors.paste, "text"),
    "paste0": Function(lambda *values: factors.paste(*values, sep=""), "text"),
    **{name: Function(summary, tolerant=True) for name, summary in transforms.SUMMARIES.items()},
    "range": Function(transforms.value_range, tolerant=True),
    "quantile": Function(transforms.quantile, tolerant=True),
    "scale": Function(transforms.scale),
    "poly": Function(transforms.poly),
    "s": Function(transforms.smooth),
    "bs": Function(regression_splines.b_spline),
    "ns": Function(regression_splines.natural_spline),
    "cut": Function(factors.cut, makes_gaps="breaks"),
    "factor": Function(factors.factor, "labels", makes_gaps="levels", keeps_levels=True),
    **dict.fromkeys(
        ("ordered", "as.ordered"),
        Function(factors.ordered, "labels", makes_gaps="levels", keeps_levels=True),
    ),
    **dict.fromkeys(("as.factor", "droplevels"), Function(_same, "labels", keeps_levels=True)),
    "relevel": Function(factors.relevel, "labels", keeps_levels=True),
    "C": Function(contrasts.contrasted, "labels", keeps_levels=True),
    "interaction": Function(factors.interaction, "labels"),
    "dummy": Function(factors.dummy, "labels"),
    **{name: Function(coding) for name, coding in contrasts.CODINGS.items()},
}

PREFIXES = {"-": of_one(np.negative), "+": of_one(np.asarray), "!": arithmetic.negate}

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ARITHMETIC |= {"%%": np.mod, "%/%": np.floor_divide}
_ORDER = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    **{sign: functools.partial(elementwise, function) for sign, function in _ARITHMETIC.items()},
    **{sign: functools.partial(compare, relation) for sign, relation in _ORDER.items()},
    "==": factors.equal,
    "!=": lambda a, b: arithmetic.negate(factors.equal(a, b)),
    "%in%": factors.among,
    "&": arithmetic.both,
    "|": arithmetic.either,
    ":": arithmetic.sequence,
}


def _in_r(parameter: inspect.Parameter) -> str:
    name = parameter.name.strip("_")
    return name if name == "ordered_result" else name.replace("_", ".")


def bound(call: Node) -> list[inspect.Parameter]:
    """The parameter of each argument. As in R, names or their starts go first, then positions."""
    every, found = FUNCTIONS[call.value].parameters, dict[int, inspect.Parameter]()
    named = [one for one in every if one.kind != one.VAR_POSITIONAL]
    for k, key in ((k, key) for k, key in enumerate(call.keywords) if key):
        near = [a for a in named if _in_r(a) == key] or [
            a for a in named if _in_r(a).startswith(key)
        ]
        if len(near) != 1:
            known = f" It has: {', '.join(map(_in_r, named))}." * bool(named)
            raise InputError(f"{call.value}() has an unexpected keyword {key!r}.{known}")
        if near[0] in found.values():
            raise InputError(f"{call.value}() is given {_in_r(near[0])} twice.")
        found[k] = near[0]
    free = [one for one in every if one.kind != one.KEYWORD_ONLY and one not in found.values()]
    for k in (k for k, key in enumerate(call.keywords) if not key):
        if not free:
            raise InputError(f"{call.value}() is given too many arguments.")
        found[k] = free[0] if free[0].kind == free[0].VAR_POSITIONAL else free.pop(0)
    for one in (one for one in free if one.default is one.empty and one not in found.values()):
        raise InputError(f"{call.value}() needs its argument {_in_r(one)}.")
    return [found[k] for k in range(len(found))]


def argument(call: Node, name: str) -> Node | None:
    return next(
        (part for a, part in zip(bound(call), call.parts, strict=True) if a.name == name), None
    )


def apply(node: Node, values: list[Value]) -> Value:
    """The value of a call or a calculation, from those of its parts."""
    if node.kind == "call":
        pairs = list(zip(bound(node), values, strict=True))
        listed = (value for one, value in pairs if one.kind == one.VAR_POSITIONAL)
        named = {one.name: value for one, value in pairs if one.kind != one.VAR_POSITIONAL}
        return FUNCTIONS[node.value].apply(*listed, **named)
    value, *others = values
    if node.kind == "prefix":
        return PREFIXES[node.value](value)
    for operator, other in zip(node.value or (), others, strict=True):
        value = OPERATORS[operator](value, other)
    return value


def roles(node: Node) -> list[Role]:
    """How each part is read. A column that is compared with text is read as labels."""
    if node.kind == "call" and (node.value != "as.Date" or argument(node, "format")):
        function = FUNCTIONS[node.value]
        return [function.role if one is function.parameters[0] else "values" for one in bound(node)]
    by_label = node.joins("==", "!=", "%in%") and any(map(_is_text, node.parts))
    return ["labels" if by_label and part.kind == "name" else "values" for part in node.parts]


def _is_text(node: Node) -> bool:
    parts = node.parts if node.calls("c") else [node]
    return any(part.kind == "constant" and isinstance(part.value, str) for part in parts)


def is_tolerant(node: Node) -> bool:
    """Whether it can have a value in a row where one of its parts is missing."""
    return FUNCTIONS[node.value].tolerant if node.kind == "call" else node.joins("&", "|", "%in%")


def makes_gaps(node: Node) -> bool:
    """Whether it can be missing in a row where none of its parts is."""
    if node.kind == "call":
        return bool(argument(node, FUNCTIONS[node.value].makes_gaps))
    return node.kind == "constant" and node.value != node.value


def has_known_levels(node: Node) -> bool:
    """Whether, if it is a factor, its levels follow from those of its parts."""
    if node.kind == "call" and (function := FUNCTIONS[node.value]).keeps_levels:
        return (
            not makes_gaps(node) if function.role == "labels" else has_known_levels(node.parts[0])
        )
    return node.kind == "name" or node.kind == "brackets" and has_known_levels(node.parts[0])


def matter(node: Node, values: list[Value]) -> list[np.ndarray | bool]:
    """In which rows each part matters. Only the branches of `ifelse` do not matter in all."""
    if not (values and node.calls("ifelse")):
        return [True] * len(values)
    names = [parameter.name for parameter in bound(node)]
    test = arithmetic.number(values[names.index("test")])
    return [{"test": True, "yes": np.abs(test) > 0, "no": test == 0}[name] for name in names]
