"""Code that runs on the host in NumPy, or inside a program in JAX, as its arguments decide.

Small one-off calculations are written this way because each would cost a compiled kernel in JAX.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import special

from streamvi.runtime import at_once, jnp, lax

AnyArray: TypeAlias = Any
"""A NumPy or a JAX array."""


def namespace(*arrays: AnyArray) -> Any:
    """`numpy` outside any program, if every array is NumPy's, and otherwise `jax.numpy`."""
    plain = not at_once() and all(isinstance(array, np.ndarray | np.generic) for array in arrays)
    return np if plain else jnp


def log_gamma(values: AnyArray) -> AnyArray:
    return special.gammaln(values) if namespace(values) is np else lax.lgamma(values)
