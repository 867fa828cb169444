"""Run a program from the host, compiled with as much care as its data deserve."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_SMALL_DATA = 50_000

# Optimising a small fit takes far longer than running it. The passes named split kernels in two.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,tree_reduction_rewriter",
}


def run(function: Callable[..., Any], n_rows: int, *arguments: Any, **static: Any) -> Any:
    """`jit(function)(*arguments, **static)`, for a data set of `n_rows` rows."""
    return _jit(function, bool(n_rows < _SMALL_DATA), tuple(static))(*arguments, **static)


@functools.cache
def _jit(function: Callable[..., Any], quick: bool, static: tuple[str, ...]) -> Callable[..., Any]:
    options = quick_options() if quick else {}
    return jax.jit(function, static_argnames=static, compiler_options=options)


def quick_options() -> dict[str, Any]:
    return {name: value for name, value in _QUICK.items() if _understood(name)}


@functools.cache
def _understood(option: str) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: ()).lower().compile({option: _QUICK[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
