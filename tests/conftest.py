import gc
import os
import subprocess
import sys
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import settings

# The suite's time goes into tracing and compiling, not into running.
_QUICK_FLAGS = """
from streamvi.inference.host.compiled import quick_options
options = quick_options() | {"xla_cpu_parallel_codegen_split_count": 1}
for name in ("xla_backend_optimization_level", "xla_disable_hlo_passes"):
    options.pop(name, None)
print(*(f"--{name}={str(value).lower()}" for name, value in options.items()))
"""
if "PYTEST_XDIST_WORKER" not in os.environ:
    # XLA reads its flags only once, so another process finds those that it knows.
    _flags = subprocess.check_output([sys.executable, "-c", _QUICK_FLAGS], text=True).strip()
    os.environ["XLA_FLAGS"] = f"{_flags} {os.environ.get('XLA_FLAGS', '')}"
    _cache = tempfile.TemporaryDirectory()
    os.environ["STREAMVI_TEST_CACHE"] = _cache.name
jax.config.update("jax_compilation_cache_dir", os.environ["STREAMVI_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 3)
gc.set_threshold(200_000, 20, 100)

matplotlib.use("agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """For the few tests that run for longer than they compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each compiled kernel is a memory mapping, and Linux lets a process hold only 65,530."""
    yield
    if sys.platform == "linux":
        with open("/proc/self/maps") as mappings:
            if sum(1 for _ in mappings) > 25_000:
                jax.clear_caches()
                gc.collect()
