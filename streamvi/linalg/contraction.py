"""Sums of products over named axes, in full precision on every device."""

import math

from streamvi.runtime import Array, at_once, compiled_for_cpu, jnp, lax

_SMALL = 2**16  # multiplications
_LONG = 2**12  # terms
_THIN = 2**10  # multiplications, for each step along the longest axis


def is_plain_sum(multiplications: int, *lengths: int) -> bool:
    """Whether a product with axes of these lengths is small, or on an accelerator thin.

    As a plain sum it then fuses with its neighbours, where a matrix product is a kernel of its own.
    The matrix kernels of JAX 0.10 for CUDA also fail to compile for some such shapes.
    """
    return multiplications <= max(_SMALL, 0 if compiled_for_cpu() else _THIN * max(lengths))


def einsum(subscripts: str, *operands: Array) -> Array:
    """As `jnp.einsum`, or else a plain sum."""
    if not at_once() and "." not in subscripts:
        *terms, output = subscripts.replace("->", ",").split(",")
        sizes: dict[str, int] = {}
        for term, a in zip(terms, operands, strict=True):
            sizes.update({k: n for k, n in zip(term, a.shape, strict=True) if sizes.get(k, 1) == 1})
        # On a CPU, a long sum would wake other threads.
        long = compiled_for_cpu() and max(sizes.values()) >= _LONG
        if not long and is_plain_sum(math.prod(sizes.values()), *sizes.values()):
            axes = sorted(sizes, key=lambda k: (k not in output, output.find(k)))
            parts = (_along(axes, term, a) for term, a in zip(terms, operands, strict=True))
            return math.prod(parts, start=next(parts)).sum(range(len(output), len(axes)))
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def _along(axes: list[str], term: str, array: Array) -> Array:
    """An array whose axes the `term` names, ready to broadcast along all the `axes`."""
    ordered = jnp.transpose(array, [term.index(k) for k in axes if k in term])
    return ordered[tuple(slice(None) if k in term else None for k in axes)]
