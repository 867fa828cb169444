"""`jax.numpy`, `jax.lax` and JAX's transformations, each joined to its stand-in."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from streamvi.runtime import arrays, batching, control, derivatives, functions, special
from streamvi.runtime.arrays import ELEMENTWISE
from streamvi.runtime.mode import Namespace, either


def _composed(names: str) -> dict[str, Any]:
    return {name: getattr(functions, name) for name in names.split()}


# In float64, NumPy's function of each of these names means the same as JAX's.
_THE_SAME = (
    "arange array clip column_stack diag eye finfo full hstack nan_to_num ones outer "
    "promote_types ravel reshape result_type roll zeros"
)

NUMPY: dict[str, Any] = {
    **ELEMENTWISE,
    **{name: getattr(np, name) for name in _THE_SAME.split()},
    **_composed("append asarray block broadcast_arrays concatenate diagonal einsum matmul"),
    **_composed("ones_like pad repeat split stack trace triu zeros_like"),
    "broadcast_to": arrays.broadcast_to,
    "moveaxis": batching.moveaxis,
    "shape": arrays.shape_of,
    "linalg": _composed("inv qr"),
}
LAX: dict[str, Any] = {
    **_composed("dynamic_slice_in_dim dynamic_update_index_in_dim"),
    **{name: getattr(control, name) for name in ("cond", "scan", "while_loop")},
    **{name: getattr(special, name) for name in ("digamma", "erfc", "lgamma")},
    "map": control.map_items,
    "iota": lambda dtype, size: np.arange(size, dtype=dtype),
    "rsqrt": lambda x: 1 / ELEMENTWISE["sqrt"](x),
    "stop_gradient": derivatives.stop_gradient,
    "linalg": _composed("cholesky eigh triangular_solve"),
}

if TYPE_CHECKING:
    import jax.numpy as jnp
    from jax import lax
else:
    jnp, lax = Namespace(jax.numpy, NUMPY), Namespace(jax.lax, LAX)

at = either(lambda x: x.at, arrays.Indexer)
"""`at(x)` is `x.at`."""

vmap = either(jax.vmap, batching.vmap)
jvp = either(jax.jvp, derivatives.jvp)
linearize = either(jax.linearize, derivatives.linearize)
checkpoint = either(jax.checkpoint, lambda function: function)
eval_shape = either(jax.eval_shape, lambda function, *arguments: function(*arguments))
