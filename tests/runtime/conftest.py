import itertools
import time

import pytest


@pytest.fixture
def steady_clock(monkeypatch):
    """Every call of a program seems to take 10 ms, so that no choice depends on the machine."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) / 100)
