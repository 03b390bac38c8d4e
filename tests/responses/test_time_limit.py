"""The global checks stop at the time limit, and no verdict rests on one that was cut short."""

import cvxpy as cp
import pytest

from tests.responses.test_regrets import one_player
from vimodel.responses.coordinates import Coordinates
from vimodel.responses.players import Players
from vimodel.responses.sampling import Scalars

pytestmark = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")


def two_wells(at):
    """The slope is 12 (x + 1) x (x − 2), and the well at 2 is the deeper."""
    game, player, x = one_player(lower=-5, upper=5)
    player.minimize(3 * x**4 - 4 * x**3 - 12 * x**2)
    return game, {x: at}


def cobb_douglas():
    """Concave, but no rule proves it, and no search takes two joined choices."""
    game, player, x = one_player(2, lower=0.1, upper=9)
    player.maximize(3 * x[0] ** (1 / 3) * x[1] ** (1 / 3) - cp.sum(x))
    return game, {x: [1, 1]}


@pytest.mark.parametrize(
    ("model", "owner", "step"),
    [
        (lambda: two_wells(2), Coordinates, "_bounded"),
        (cobb_douglas, Scalars, "above_chord"),
        (cobb_douglas, Players, "costs"),
    ],
    ids=["interval search", "sampling", "far moves"],
)
def test_a_check_stops_within_a_step_of_the_limit(model, owner, step, clock, monkeypatch):
    original = getattr(owner, step)

    def slow(*args):
        clock.now += 1
        return original(*args)

    monkeypatch.setattr(owner, step, slow)
    game, start = model()
    whole = game.solve("newton", start=start)
    assert whole.solved
    assert whole.stats.seconds > 3
    sol = game.solve("newton", start=start, time_limit=1.5)
    assert (sol.status, sol.stats.seconds) == ("time_limit", 2)
    assert "global best responses" in sol.message


@pytest.mark.parametrize(("at", "holds"), [(2, True), (-1, False)])
def test_the_certificate_finishes_the_check_when_it_is_read(at, holds):
    game, start = two_wells(at)
    sol = game.solve(start=start, time_limit=0)
    assert sol.status == "time_limit"
    assert sol.certificate.holds is holds


def test_a_player_that_is_proved_convex_needs_no_time():
    game, player, x = one_player()
    player.minimize(cp.exp(x) - x)
    assert game.solve(start={x: 0}, time_limit=0).solved
