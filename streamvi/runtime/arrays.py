"""The operations that `vmap` and `jvp` understand, and the arrays that they pass to a function."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from streamvi.runtime import evaluation
from streamvi.runtime.mode import supported

if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:

    class _AnyKind(type):
        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(value, jax.Array | np.ndarray | np.generic | Transformed)

    class Array(metaclass=_AnyKind):
        """JAX's array, or what stands in for it. A union would make annotations slow to import."""


Scalar: TypeAlias = Array | float
Flag: TypeAlias = Array | bool

Value: TypeAlias = Any
"""A NumPy array, a `Transformed` one, or a number."""

Axes: TypeAlias = int | Sequence[int] | None


class Operation:
    """A NumPy function of arrays, with static keywords, that `Transformed` arrays can take over.

    Unless it is `elementwise`, it must carry leading axes along, as those of `evaluation` do.
    """

    def __init__(self, evaluate: Callable[..., Value], elementwise: bool = False):
        self.evaluate, self.elementwise = evaluate, elementwise

    def __call__(self, *operands: Value, **static: object) -> Value:
        innermost = None
        for a in operands:
            if type(a) in TRANSFORMED and (innermost is None or a.level > innermost.level):
                innermost = a
        if innermost is not None:
            return innermost.apply(self, operands, static)
        return self.evaluate(*operands, **static)


ELEMENTWISE = {
    name: Operation(getattr(np, name), elementwise=True)
    for name in (
        "abs add arcsinh bitwise_and bitwise_or cosh divide equal exp expm1 greater greater_equal "
        "invert isfinite isnan less less_equal log log1p logaddexp maximum minimum multiply "
        "nan_to_num negative not_equal sign sinh sqrt subtract tanh"
    ).split()
} | {"where": Operation(evaluation.where, elementwise=True)}
lgamma, digamma, erfc = (
    Operation(f, elementwise=True) for f in (special.gammaln, special.digamma, special.erfc)
)
power = Operation(lambda x, exponent: x**exponent, elementwise=True)
convert = Operation(np.asarray, elementwise=True)
total, largest = Operation(np.add.reduce), Operation(np.maximum.reduce)
reshape, permute = Operation(evaluation.reshape), Operation(evaluation.permute)
broadcast, pad = Operation(evaluation.broadcast), Operation(evaluation.pad)
gather, scatter = Operation(evaluation.gather), Operation(evaluation.scatter)
concatenate, einsum = Operation(evaluation.concatenate), Operation(evaluation.einsum)


def shape_of(x: Value) -> tuple[int, ...]:
    return x.shape if hasattr(x, "shape") else np.shape(x)


def from_last(axes: Axes, rank: int) -> tuple[int, ...]:
    """The axes as negative numbers. None stands for all."""
    listed = range(rank) if axes is None else [axes] if isinstance(axes, int) else axes
    return tuple(range(-rank, 0)[axis] for axis in listed)


def broadcast_to(x: Value, shape: Sequence[int]) -> Value:
    old, shape = shape_of(x), tuple(shape)
    if old == shape and hasattr(x, "shape"):
        return x
    x = x if hasattr(x, "shape") else np.asarray(x)
    ranked = reshape(x, axes=len(old), shape=(1,) * (len(shape) - len(old)) + old)
    return broadcast(ranked, shape=shape)


def _full_index(index: object, rank: int) -> evaluation.Index:
    """The index with an entry for every axis, after an ellipsis that stands for any batch."""
    parts = list(index) if isinstance(index, tuple) else [index]
    if len(parts) == 2 and parts[0] is ... and type(last := parts[1]) is np.ndarray:
        supported(last.dtype != bool)
        return (..., *[slice(None)] * (rank - 1), last)
    if any(isinstance(part, Transformed) for part in parts):
        raise NotImplementedError("An index cannot be batched or differentiated.")
    gap = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    missing = rank - sum(part is not None and part is not ... for part in parts)
    parts[gap : gap + 1] = [slice(None)] * missing
    if arrays := [np.asarray(part) for part in parts if isinstance(part, np.ndarray | list)]:
        picks = [k for k, part in enumerate(parts) if not isinstance(part, slice | None)]
        # NumPy moves the axes of arrays that stand apart to the front, ahead of the batch.
        if picks[-1] - picks[0] >= len(picks) or any(a.dtype == bool for a in arrays):
            raise NotImplementedError("Arrays in an index must be integers, side by side.")
    return (..., *parts)


class Indexer:
    """JAX's `x.at[index]`. An index out of range is an error, so that JAX decides its meaning."""

    def __init__(self, array: Value, index: evaluation.Index = ()):
        self._array, self._index = array, index

    def __getitem__(self, index: object) -> "Indexer":
        return Indexer(self._array, _full_index(index, self._array.ndim))

    def get(self, mode: str = "promise_in_bounds", wrap_negative_indices: bool = True) -> Value:
        supported(mode == "promise_in_bounds")
        return gather(self._array, index=self._index)

    def set(self, values: Value) -> Value:
        return self._scatter(values, add=False)

    def add(
        self, values: Value, mode: str = "promise_in_bounds", wrap_negative_indices: bool = True
    ) -> Value:
        supported(mode == "promise_in_bounds")
        return self._scatter(values, add=True)

    def _scatter(self, values: Value, add: bool) -> Value:
        x, index = self._array, self._index
        if isinstance(x, Transformed) or isinstance(values, Transformed):
            values = broadcast_to(values, np.broadcast_to(False, x.shape)[index].shape)
        else:
            values = np.asarray(values)
        return scatter(x, values, index=index, rank=x.ndim, add=add)


def matmul(A: Value, B: Value) -> Value:
    """A @ B, where either may be a vector or a stack of matrices."""
    a, b = (
        lead[len(lead) - X.ndim :] if X.ndim > 1 else "k"
        for X, lead in ((A, "lmnik"), (B, "lmnkj"))
    )
    result = "".join(axis for axis in "lmnij" if axis in a + b)
    return einsum(A, B, subscripts=f"...{a},...{b}->...{result}")


def _operator(name: str, reflected: bool = False) -> Callable[..., Value]:
    operation = ELEMENTWISE[name]
    return lambda *operands: operation(*(operands[::-1] if reflected else operands))


TRANSFORMED: set[type] = set()
"""The subclasses of `Transformed`. Every operation looks for them, and a set is quickest."""


def is_transformed(tree: object) -> bool:
    """Whether any of its arrays is under the stand-in for `vmap` or `jvp`."""
    return not TRANSFORMED.isdisjoint(map(type, jax.tree.leaves(tree)))


class Transformed:
    """An array under `vmap` or `jvp`, with the methods of JAX's arrays that the package uses."""

    level: int
    """A transformation that began later has a higher level, and is undone first."""
    shape: tuple[int, ...]
    dtype: np.dtype

    def __init_subclass__(cls) -> None:
        TRANSFORMED.add(cls)

    @abc.abstractmethod
    def apply(self, operation: Operation, operands: Sequence[Value], static: dict) -> Value:
        """The result of an operation in which no operand has a higher level than this one."""

    def shares_level(self, other: Value) -> bool:
        return isinstance(other, Transformed) and other.level == self.level

    __array_ufunc__ = None  # so that NumPy's operators defer to ours

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise NotImplementedError("This operation cannot be batched or differentiated.")

    def __bool__(self) -> bool:
        raise NotImplementedError("This condition cannot be batched or differentiated.")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __neg__, __invert__ = _operator("negative"), _operator("invert")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")

    __matmul__ = matmul

    def __rmatmul__(self, other: Value) -> Value:
        return matmul(other, self)

    def __pow__(self, exponent: float) -> Value:
        return power(self, exponent=exponent)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Value]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: object) -> Value:
        return gather(self, index=_full_index(index, self.ndim))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> Value:
        return self.transpose(*reversed(range(self.ndim)))

    @property
    def mT(self) -> Value:
        return permute(self, order=(-1, -2))

    def transpose(self, *order: Value) -> Value:
        listed = order if isinstance(order[0], int) else order[0]
        return permute(self, order=from_last(listed, self.ndim))

    def swapaxes(self, first: int, second: int) -> Value:
        order = list(range(-self.ndim, 0))
        order[first], order[second] = order[second], order[first]
        return permute(self, order=tuple(order))

    def reshape(self, *shape: Value) -> Value:
        sizes = shape[0] if isinstance(shape[0], Sequence) else shape
        known = math.prod(n for n in sizes if n != -1)
        resolved = tuple(self.size // known if n == -1 else n for n in sizes)
        return reshape(self, axes=self.ndim, shape=resolved)

    def ravel(self) -> Value:
        return self.reshape(self.size)

    def squeeze(self, axis: int) -> Value:
        return self.reshape(np.delete(self.shape, axis).tolist())

    def astype(self, dtype: DTypeLike) -> Value:
        return convert(self, dtype=dtype)

    def sum(self, axis: Axes = None, keepdims: bool = False) -> Value:
        return total(self, axis=from_last(axis, self.ndim), keepdims=keepdims)

    def max(self, axis: Axes = None, keepdims: bool = False) -> Value:
        return largest(self, axis=from_last(axis, self.ndim), keepdims=keepdims)

    def clip(self, min: Value = None, max: Value = None) -> Value:
        raised = self if min is None else ELEMENTWISE["maximum"](self, min)
        return raised if max is None else ELEMENTWISE["minimum"](raised, max)
