"""Per-group arithmetic, in the forms that XLA compiles well.

XLA repeats cheap arithmetic inside every operation that consumes it. Down a chain of per-group
kernels the repeats multiply, until they cost more than the arithmetic itself. Some releases drop
optimisation barriers before fusing, but the operands and results of a branch are always stored.
That is for a CPU alone: at each branch, a GPU would wait for the host.

The product for every group is a JAX primitive, whose transposes are products too.
Left to itself, reverse mode turns the broadcasts of an unrolled product into sums over leading
axes, which run tens of times slower on a CPU and take as much longer to compile.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float, PyTree

from streamvi.runtime import Array, at_once, compiled_for_cpu, eval_shape, jnp, lax

MANY_GROUPS = 2**12
"""With fewer groups than this, compiling more kernels takes longer than the repeats do."""
_LARGE = 2**16  # numbers, as fewer groups have when they are wide

Function = TypeVar("Function", bound=Callable[..., PyTree])
SHORT_SUM = 12  # the longest sum that is unrolled


def staged(function: Function) -> Function:
    """Run `function` as a stage of its own, if its last argument is large, or has many groups."""

    def wrapper(*arguments: PyTree) -> PyTree:
        last = jax.tree.leaves(arguments)[-1]
        if not compiled_for_cpu() or (last.shape[-1] < MANY_GROUPS and last.size < _LARGE):
            return function(*arguments)
        traced = jax.jit(function)
        shapes = eval_shape(traced, *arguments)

        def unused(*_: PyTree) -> PyTree:
            return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

        # The barrier hides from XLA that the branch is always taken.
        return lax.cond(lax.optimization_barrier(jnp.array(True)), traced, unused, *arguments)

    return cast(Function, wrapper)


def unrolled(terms: int) -> bool:
    """Whether to write out a sum of so many terms. That pays only where XLA can fuse them."""
    return 0 < terms <= SHORT_SUM and not at_once()


def product(
    A: Float[Array, "... _ _ #groups"],
    B: Float[Array, "... _ _ #groups"],
    *,
    flip_a: bool = False,
    flip_b: bool = False,
) -> Float[Array, "... _ _ groups"]:
    """AB for each group, with A or B transposed if flipped. Either may be one matrix for all."""
    return (_multiply if at_once() else _primitive.bind)(A, B, flip_a=flip_a, flip_b=flip_b)


def _multiply(A: Array, B: Array, flip_a: bool, flip_b: bool) -> Array:
    A, B = (M.swapaxes(-3, -2) if flip else M for M, flip in ((A, flip_a), (B, flip_b)))
    if not unrolled(B.shape[-3]):
        return jnp.einsum("...ikg,...kjg->...ijg", A, B, precision=lax.Precision.HIGHEST)
    terms = (A[..., k, None, :] * B[..., None, k, :, :] for k in range(B.shape[-3]))
    return functools.reduce(operator.add, terms)


def _lowered(A: Array, B: Array, flip_a: bool, flip_b: bool) -> Array:
    longer = max(A, B, key=lambda M: M.shape[-1])
    return staged(lambda A, B, _: _multiply(A, B, flip_a, flip_b))(A, B, longer)


def _shape(A: Array, B: Array, flip_a: bool, flip_b: bool) -> jax.core.ShapedArray:
    *batch, groups = jnp.broadcast_shapes(*((*M.shape[:-3], M.shape[-1]) for M in (A, B)))
    shape = (*batch, A.shape[-2 if flip_a else -3], B.shape[-3 if flip_b else -2], groups)
    return jax.core.ShapedArray(shape, jnp.promote_types(A.dtype, B.dtype))


def _cotangent(like: ad.UndefinedPrimal, A: Array, B: Array, flip_a: bool, flip_b: bool) -> Array:
    """AB, summed over the groups if `like` is one matrix for all."""
    if like.aval.shape[-1] > 1:
        return product(A, B, flip_a=flip_a, flip_b=flip_b)
    axes = f"...{'ki' if flip_a else 'ik'}g,...{'jk' if flip_b else 'kj'}g->...ij"
    return jnp.einsum(axes, A, B, precision=lax.Precision.HIGHEST)[..., None]


def _transpose_a(C: Array, A: ad.UndefinedPrimal, B: Array, flip_a: bool, flip_b: bool) -> Array:
    return _cotangent(A, B, C, flip_b, True) if flip_a else _cotangent(A, C, B, False, not flip_b)


def _transpose_b(C: Array, A: Array, B: ad.UndefinedPrimal, flip_a: bool, flip_b: bool) -> Array:
    return _cotangent(B, C, A, True, flip_a) if flip_b else _cotangent(B, A, C, not flip_a, False)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], **flips: bool
) -> tuple[Array, int]:
    size = next(M.shape[axis] for M, axis in zip(operands, axes, strict=True) if axis is not None)
    A, B = (
        jnp.broadcast_to(M, (size, *M.shape)) if axis is None else jnp.moveaxis(M, axis, 0)
        for M, axis in zip(operands, axes, strict=True)
    )
    return product(A, B, **flips), 0


_primitive = Primitive("streamvi_product")
_primitive.def_impl(_multiply)
_primitive.def_abstract_eval(_shape)
ad.defbilinear(_primitive, _transpose_a, _transpose_b)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_lowered, multiple_results=False))
