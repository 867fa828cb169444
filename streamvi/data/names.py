"""The names in a formula that may not be columns: R's constants, its codings, and the dot."""

import math
from collections.abc import Sequence
from dataclasses import replace

from streamvi.data.functions.contrasts import coding_named
from streamvi.data.syntax import Node, column_names

_CONSTANTS = {"pi": math.pi, "T": True, "F": False, "Inf": math.inf, "NA": math.nan, "NULL": None}
_CONSTANTS["Intercept"] = 1.0  # as in brms's 0 + Intercept
OPEN = {".", *_CONSTANTS}
"""The names whose meaning depends on the table's columns."""


def resolved(tree: Node, header: Sequence[str] | None) -> Node:
    """The formula with only columns left as names. With no `header`, any name may be a column."""
    response = {name.casefold() for name in column_names(*tree.parts[:1])}

    def resolve(node: Node, is_term: bool) -> Node:
        if node.kind == "name" and header is not None and node.value not in header:
            if node.value in _CONSTANTS:
                return Node("constant", _CONSTANTS[node.value], node.at, spelling=node.value)
            others = [
                Node("name", a, node.at) for a in header if a and a.casefold() not in response
            ]
            if node.value == "." and is_term and others:
                every = Node("chain", ("+",) * (len(others) - 1), node.at, tuple(others))
                return Node("brackets", None, node.at, (every if len(others) > 1 else others[0],))
        is_term &= node.kind != "call"
        parts = [
            resolve(part, is_term and (node is not tree or k > 0))
            for k, part in enumerate(node.parts)
        ]
        if node.calls("C"):
            parts[1:] = map(_as_coding, parts[1:])
        return replace(node, parts=tuple(parts)) if parts else node

    return resolve(tree, True)


def _as_coding(node: Node) -> Node:
    key = node.kind == "name" and coding_named(node.value)
    return Node("call", key, node.at, spelling=node.value) if key else node
