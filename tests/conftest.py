import gc
import logging
import os
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import settings

from streamvi.runtime import programs
from tests.helpers import running

if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["STREAMVI_TEST_CACHE"] = _cache.name
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores
    if jax.__version__.startswith("0.10."):  # another release may refuse the flag
        # The older emitters compile a quarter sooner.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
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


@pytest.fixture
def compilations(monkeypatch):
    """The names of the programs that are compiled during a test, which starts with none."""
    names, compile_ = [], programs.program._compile

    def counted(self, *arguments):
        names.append(self.__name__)
        return compile_(self, *arguments)

    monkeypatch.setattr(programs.program, "_compile", counted)
    monkeypatch.setattr(programs, "_compiled", programs._Recent(programs.MOST_COMPILED))
    monkeypatch.setattr(programs, "_accounts", programs._Recent(512))
    return names


@pytest.fixture
def compiled_by_jax():
    """Every compilation during a test, even of one eager operation."""
    events = []

    def listen(event, seconds, **details):
        events.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(params=["at once", "compiled"])
def each_way(request, compilations):
    with running(request.param):
        yield


@pytest.fixture(autouse=True)
def _tests_are_no_loop(request, monkeypatch):
    """Many tests fit one small table, which would look like a loop that repays compiling."""
    if not {"compilations", "compiled_by_jax"} & set(request.fixturenames):
        monkeypatch.setattr(programs, "_LOOP", 0)


@pytest.fixture(autouse=True)
def _nothing_falls_back(caplog):
    """A program that cannot run at once still gives the right answer, but loses the quick start."""
    caplog.set_level(logging.DEBUG, "streamvi")
    yield
    for record in caplog.get_records("call"):
        if record.name == "streamvi" and "these devices" not in str(record.exc_info[1]):
            raise AssertionError(record.getMessage()) from record.exc_info[1]
