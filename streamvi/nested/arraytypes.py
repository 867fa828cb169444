"""Annotations shared by the array layers."""

from typing import Any, TypeAlias

AnyArray: TypeAlias = Any
"""A leaf of a pytree that is a NumPy array on the host and a JAX array in a program."""
