"""Frozen dataclasses that JAX can look inside."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, dataclass_transform

import jax
from jaxtyping import PyTree

from streamvi.frozen import Frozen


def field(*, static: bool = False, **options: Any) -> Any:
    """A dataclass field. A `static` one is part of the structure, and is never traced."""
    return dataclasses.field(metadata={"static": static}, **options)


@dataclass_transform(field_specifiers=(field,))
class Module(Frozen):
    """Each subclass is a frozen dataclass and a pytree, as with `equinox.Module`.

    Equinox's checks take a tenth of a millisecond at each construction and each call of a method.
    That was two fifths of the time of a small fit that runs at once.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = dataclasses.fields(cls)
        static = tuple(f.name for f in fields if f.metadata.get("static"))
        arrays = tuple(f.name for f in fields if f.name not in static)

        def flatten(tree: Module) -> tuple[list[PyTree], tuple[PyTree, ...]]:
            # An old pickle may lack a field, which then has its default.
            structure = tuple([getattr(tree, name) for name in static])
            return [getattr(tree, name) for name in arrays], structure

        def with_keys(tree: Module) -> tuple[list[PyTree], tuple[PyTree, ...]]:
            children, structure = flatten(tree)
            keys = map(jax.tree_util.GetAttrKey, arrays)
            return list(zip(keys, children, strict=True)), structure

        unflatten = functools.partial(_unflatten, cls, static + arrays)
        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __eq__(self, other: object) -> PyTree:
        import equinox

        return equinox.tree_equal(self, other)

    def __hash__(self) -> int:
        return hash(tuple(jax.tree.leaves(self)))

    def __repr__(self) -> str:
        import equinox

        return equinox.tree_pformat(self)


def _unflatten(
    cls: type, names: tuple[str, ...], static: PyTree, children: Iterable[PyTree]
) -> PyTree:
    """JAX may fill a pytree with anything, so this passes by `__init__` and its checks."""
    tree: PyTree = object.__new__(cls)
    tree.__dict__.update(zip(names, (*static, *children), strict=True))
    return tree
