"""How and where a program runs: at once in NumPy or compiled by XLA, and on which devices.

The numerical code is written once, in JAX. It takes `jnp`, `lax` and the transformations from here,
where they are JAX's own unless a `program` is running at once, or the caller is on the `host`. Then
each has a NumPy stand-in, so that nothing is traced or compiled.

Arrays are then NumPy's own, so that code keeps two rules. It writes `at(x)[i]` for `x.at[i]`, and
`x = x + y` for `x += y`, which would change x in place.
"""

from streamvi.runtime.arrays import Array, Flag, Scalar, is_transformed
from streamvi.runtime.control import (
    add_in_place,
    by_spans,
    fused,
    map_draws,
    map_long,
    map_parts,
    sum_rows,
    tabulated,
    where_needed,
)
from streamvi.runtime.derivatives import custom_jvp, map_linear
from streamvi.runtime.devices import compiled_for_cpu
from streamvi.runtime.mode import at_once
from streamvi.runtime.namespaces import at, checkpoint, eval_shape, jnp, jvp, lax, linearize, vmap
from streamvi.runtime.programs import QuickerAtOnce, host, program
from streamvi.runtime.pytree import Module, field
from streamvi.runtime.sparse import Sparse, SparseSum
