"""Code that runs on the host in NumPy, or inside a program in JAX, as its arguments decide.

Small one-off calculations are written this way because each costs a formula fit a compiled kernel.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

AnyArray: TypeAlias = Any
"""A NumPy or a JAX array."""


def namespace(*arrays: AnyArray) -> Any:
    """`numpy` if every array is NumPy's, and otherwise `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in arrays) else jnp


def log_gamma(values: AnyArray) -> AnyArray:
    return special.gammaln(values) if namespace(values) is np else lax.lgamma(values)
