"""Fixtures that several folders of tests share."""

from types import SimpleNamespace

import pytest

from vimodel.subproblems import session


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when a test moves it."""
    clock = SimpleNamespace(now=0.0)
    clock.perf_counter = lambda: clock.now
    monkeypatch.setattr(session, "time", clock)
    return clock
