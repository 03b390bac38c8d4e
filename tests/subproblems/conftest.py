import pytest

from vimodel.subproblems import solvers

# Each solver through problem.solve(), and updated in place.
PATHS = [(name, live) for live in (False, True) for name in ("CLARABEL", "OSQP", "SCS", "HIGHS")]


@pytest.fixture(params=PATHS, ids=lambda path: path[0] + "-live" * path[1])
def solver(request, monkeypatch):
    name, live = request.param
    if not live:
        monkeypatch.setattr(solvers, "_LIVE", {})
    return name
