"""`jax.numpy`, `jax.lax` and JAX's transformations, each joined to its stand-in."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from streamvi.runtime import arrays, control, derivatives, evaluation, functions
from streamvi.runtime.arrays import ELEMENTWISE, Operation, Value
from streamvi.runtime.mode import Namespace, either, supported


def _composed(names: str) -> dict[str, object]:
    return {name: getattr(functions, name) for name in names.split()}


def _routine(evaluate: Callable[..., Value], **known: object) -> Callable[..., Value]:
    """A stand-in for one of LAPACK's routines, with only the `known` options."""

    def stand_in(*matrices: Value, **options: object) -> Value:
        supported(options == known)
        return Operation(evaluate)(*matrices)

    return stand_in


def _eigh(A: Value, **options: object) -> tuple[Value, Value]:
    both = _routine(evaluation.eigh, symmetrize_input=False)(A, **options)
    return both[..., :-1, :], both[..., -1, :]


# In float64, NumPy's function of each of these names means the same as JAX's.
_THE_SAME = (
    "arange array column_stack eye finfo full hstack lexsort ones outer "
    "promote_types ravel reshape result_type roll zeros"
)

NUMPY: dict[str, object] = {
    **ELEMENTWISE,
    **{name: getattr(np, name) for name in _THE_SAME.split()},
    **_composed("append asarray block broadcast_arrays clip concatenate diag diagonal einsum"),
    **_composed("matmul ones_like pad repeat split stack trace triu zeros_like"),
    "broadcast_to": arrays.broadcast_to,
    "moveaxis": control.moveaxis,
    "shape": arrays.shape_of,
    "linalg": {"inv": _routine(evaluation.inverse), "qr": _routine(evaluation.qr, mode="r")},
}
LAX: dict[str, object] = {
    **_composed("dynamic_slice_in_dim dynamic_update_index_in_dim"),
    **{name: getattr(control, name) for name in ("cond", "scan", "while_loop")},
    **{name: getattr(arrays, name) for name in ("digamma", "erfc", "lgamma")},
    "cummax": np.maximum.accumulate,
    "map": control.map_items,
    "iota": lambda dtype, size: np.arange(size, dtype=dtype),
    "rsqrt": lambda x: 1 / ELEMENTWISE["sqrt"](x),
    "custom_linear_solve": lambda multiply, right, solve, **_: solve(multiply, right),
    "stop_gradient": derivatives.stop_gradient,
    "linalg": {
        "cholesky": _routine(evaluation.cholesky, symmetrize_input=False),
        "eigh": _eigh,
        "triangular_solve": _routine(evaluation.solve_upper, left_side=True),
    },
}

if TYPE_CHECKING:
    import jax.numpy as jnp
    from jax import lax
else:
    jnp, lax = Namespace(jax.numpy, NUMPY), Namespace(jax.lax, LAX)

at = either(lambda x: x.at, arrays.Indexer)
"""`at(x)` is `x.at`."""

vmap = either(jax.vmap, control.vmap)
jvp = either(jax.jvp, derivatives.jvp)
linearize = either(jax.linearize, derivatives.linearize)
checkpoint = either(jax.checkpoint, lambda function: function)
eval_shape = either(jax.eval_shape, lambda function, *arguments: function(*arguments))
