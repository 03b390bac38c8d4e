"""The certificate: first-order conditions, convexity, and global best responses without it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from vimodel.arrays import Floats, Mask
from vimodel.certificate.first_order import FirstOrder
from vimodel.certificate.html import certificate_html
from vimodel.certificate.standing import Standing, standing
from vimodel.compile.convexity import Verdict
from vimodel.compile.formulation import Cache
from vimodel.compile.leaps import leaps
from vimodel.concave.market import slopes_at
from vimodel.errors import Halt, MethodError, ModelError
from vimodel.subproblems.moves import Moves
from vimodel.subproblems.session import Session
from vimodel.subproblems.smooth import conic_or_smooth
from vimodel.subproblems.subproblem import Infeasible, Unbounded

# Regrets are computed to this share of the payoffs.
REGRET_ACCURACY = 1e-12
# A player that is not convex is also followed downhill from this many far moves.
RESTARTS = 6


class Certificate:
    """The verdict on one point. The gap, regrets and best responses are computed on first use.

    >>> import vimodel as vm
    >>> game = vm.Game()
    >>> firms = game.players("firm", 2)
    >>> q = firms.variable("q", lower=0)
    >>> firms.maximize((9 - q[0] - q[1]) * q)
    >>> game.check({q: [3, 3]}).holds
    True
    >>> game.check({q: [1, 3]}).regret(firms).round(6)
    array([4., 1.])
    """

    def __init__(self, first: FirstOrder, tol: float) -> None:
        self._instance, self._first, self._tol = first.instance, first, tol
        self._x, self._cached = first.instance.clip(first.x), Cache()

    @property
    def residual(self) -> float:
        """The largest error in the optimality conditions, without units."""
        return self._first.residual

    @property
    def violation(self) -> float:
        """The largest error in the constraints and bounds, without units."""
        return self._first.violation

    @property
    def holds(self) -> bool:
        """Whether the point is an equilibrium, to the tolerance."""
        return bool(self._first.error <= self._tol and self._standing.objection is None)

    @property
    def convexity(self) -> str:
        """How the players' problems are known to be convex: proved, sampled, or nonconvex."""
        return Verdict(self._standing.verdicts.max()).name.lower()

    @property
    def gap(self) -> float:
        """−min f(x, y) over the feasible y: what all would gain together, with weights."""
        return self._gap

    def regret(self, player: Any) -> Any:
        """What a player gains by moving alone, unweighted; an array for a family."""
        record = self._record(player)
        regrets = self._responses[1][self._instance.layout.members(record)]
        return regrets if record.axis else float(regrets[0])

    def best_response(self, player: Any) -> dict[Any, Any]:
        """That move, as a mapping from the player's variables to values; NaN if it has none."""
        record, layout = self._record(player), self._instance.layout
        owned = [own for own in layout.records if own.owner is record]
        return {own.variable: layout.value(own, self._responses[0])[()] for own in owned}

    def __repr__(self) -> str:
        return (
            f"Certificate(holds={self.holds}, residual={self.residual:.3g}, "
            f"violation={self.violation:.3g}, convexity='{self.convexity}')"
        )

    def _repr_html_(self) -> str:
        return certificate_html(self)

    def _record(self, player: Any) -> Any:
        record = getattr(player, "_record", None)
        if record not in self._instance.layout.first_member:
            raise ModelError(f"Expected a player of this game, but got {player!r}.")
        return record

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._instance.formulation.lock, np.errstate(all="ignore"):
            yield

    @cached_property
    def _moves(self) -> Moves:
        return Moves(
            self._instance, Session(), self._first.scale, partial(slopes_at, self._instance)
        )

    @cached_property
    def _standing(self) -> Standing:
        with self._working():
            return standing(self._moves, self._x, self._first.error, self._tol)

    @cached_property
    def _responses(self) -> tuple[Floats, Floats]:
        """Every player's best response, in one vector, and the regrets."""
        with self._working():
            moves, x, (verdicts, sets, _, _) = self._moves, self._x, self._standing
            y, regrets = x.copy(), np.zeros(moves.players)
            searched = (verdicts != Verdict.PROVED) & (sets != Verdict.NONCONVEX)
            if searched.any() and (searched := searched & moves.searchable).any():
                y, regrets, _ = moves.globally(x, searched, sets, REGRET_ACCURACY)
            bent = ~searched & (verdicts == Verdict.NONCONVEX)
            if (rest := ~searched & ~bent).any():
                self._respond(rest, y, regrets)
            if bent.any():
                self._respond_from_afar(bent, y, regrets)
            return y, regrets

    def _respond_from_afar(self, movers: Mask, y: Floats, regrets: Floats) -> None:
        """Fill in the best of several local responses, for movers that are not convex."""
        moves, x = self._moves, self._x
        starts = moves.leap(x, movers)[0], *islice(leaps(self._instance, x, moves.sizes), RESTARTS)
        far, gains = moves.restarted(x, movers, starts)
        try:
            self._respond(movers, y, regrets)
        except MethodError:
            # The point itself is only one more start, unless the others found nothing.
            if not gains[movers].all():
                raise
        better = gains > np.fmax(regrets, 0.0)
        entries = moves.entries_of(better)
        y[entries], regrets[better] = far[entries], gains[better]

    def _respond(self, movers: Mask, y: Floats, regrets: Floats) -> None:
        """Fill in the movers' responses. If one has none, halving the group finds out which."""
        moves, x = self._moves, self._x
        entries = moves.entries_of(movers)
        try:
            y[entries] = moves.local(x, movers)[entries]
            gains = moves.costs(x, x) - moves.costs(x, y)
            feasible = self.violation <= self._tol
            regrets[movers] = (np.maximum(gains, 0.0) if feasible else gains)[movers]
        except Halt as error:
            # At a point that breaks the constraints, a set that is barely empty defeats the solver.
            if not isinstance(error, Unbounded | Infeasible) and self.violation <= self._tol:
                raise MethodError(f"The best responses could not be computed: {error}.") from None
            if movers.sum() == 1:
                y[entries], regrets[movers] = (
                    np.nan,
                    np.inf if isinstance(error, Unbounded) else np.nan,
                )
                return
            first = movers & (movers.cumsum() <= movers.sum() // 2)
            self._respond(first, y, regrets)
            self._respond(movers & ~first, y, regrets)

    @cached_property
    def _gap(self) -> float:
        instance, x = self._instance, self._x
        formulation, layout = instance.formulation, instance.layout
        shared = (formulation.row_owner < 0).any() or (layout.owner < 0).any()
        if not (layout.players and shared):
            weights = instance.weights if layout.players else 1.0
            return float((weights * self._responses[1]).sum())
        with self._working():
            parts = tuple(range(len(formulation.tape.outputs["parts"])))
            sizes = self._moves.sizes
            problem = conic_or_smooth("gap", instance, instance.lifted, parts, Session(), x, sizes)
            try:
                y = problem.solve(x, x, 0.0, x).x
            except Unbounded:
                return np.inf
            except Infeasible:
                return -np.inf
            except Halt as halt:
                raise MethodError(f"The gap could not be computed: {halt}.") from None
            here, there = (formulation.tape("parts", p=instance.p, x=x, y=v).sum() for v in (x, y))
            gap = float(here - there)
            if self.violation > self._tol:
                return gap
            # A player that is not convex may gain more alone than the local solve found for all.
            alone = (
                instance.weights * self._responses[1] if self.convexity == "nonconvex" else [0.0]
            )
            return max(gap, float(np.max(alone)))
