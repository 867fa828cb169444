"""What a formula's expressions ask of a table, which is known before it is read."""

import functools
from collections.abc import Iterator

from streamvi.data.functions import catalogue
from streamvi.data.functions.catalogue import Role
from streamvi.data.syntax import Node, column_names
from streamvi.frozen import Frozen

Use = tuple[str, Role, bool]
"""A column, how it is read, and whether the expression can do without its value."""


def _uses(node: Node, role: Role = "values", tolerant: bool = False) -> Iterator[Use]:
    if node.kind == "name":
        yield node.value, role, tolerant
    for part, own in zip(node.parts, catalogue.roles(node), strict=True):
        yield from _uses(part, own, tolerant or catalogue.is_tolerant(node))


class Needs(Frozen):
    expressions: tuple[Node, ...] = ()
    groupings: tuple[str, ...] = ()

    @functools.cached_property
    def _uses(self) -> list[Use]:
        every = [use for expression in self.expressions for use in _uses(expression)]
        return [*every, *((name, "labels", False) for name in self.groupings)]

    @functools.cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name, _, _ in self._uses))

    @functools.cached_property
    def valued(self) -> list[str]:
        """The columns of which it matters whether they hold numbers, dates or labels."""
        return list(
            dict.fromkeys(name for name, role, _ in self._uses if role in ("values", "numbers"))
        )

    @functools.cached_property
    def optional(self) -> set[str]:
        """The columns that a row may lack and still be used, as ifelse(x > 0, z, 0) may lack z."""
        return set(self.columns) - {name for name, _, tolerant in self._uses if not tolerant}

    @functools.cached_property
    def gappy(self) -> list[Node]:
        """The expressions that may be missing in a row which has every other column."""
        return [
            node
            for node in self.expressions
            if self.optional.intersection(column_names(node))
            or any(map(catalogue.makes_gaps, node.walk()))
        ]
